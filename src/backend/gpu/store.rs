//! What is remembered about an adapter from run to run: its compiled kernels, and its tuning.
//!
//! A file that is missing, damaged or cannot be written costs only time.

use std::io::Write;
use std::path::{Path, PathBuf};

/// A cache that has grown past this is begun afresh.
const MAX_CACHE_BYTES: usize = 64 << 20;

/// `VMPF_CACHE_DIR`, or else the user's own cache. An empty variable means none.
pub(crate) fn folder() -> Option<PathBuf> {
    if let Some(chosen) = std::env::var_os("VMPF_CACHE_DIR") {
        return (!chosen.is_empty()).then(|| chosen.into());
    }
    let named =
        |variable: &str| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let caches = match std::env::consts::OS {
        "windows" => named("LOCALAPPDATA")?,
        "macos" => named("HOME")?.join("Library/Caches"),
        _ => named("XDG_CACHE_HOME").or_else(|| Some(named("HOME")?.join(".cache")))?,
    };
    Some(caches.join("vmpf"))
}

/// The file of one adapter under one API.
pub(super) fn file_of(folder: &Path, info: &wgpu::AdapterInfo, extension: &str) -> PathBuf {
    let name = format!("{} {:?} {:?}", info.name, info.backend, info.device_type).to_lowercase();
    let words: Vec<&str> =
        name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    folder.join(format!("{}.{extension}", words.join("-")))
}

/// Replaces a file whole, so that two processes cannot mix their bytes.
pub(super) fn write(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    Ok(file.persist(path).map(drop)?)
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}

/// The driver's compiled kernels, which are saved when the device is closed. Only Vulkan has such a cache.
#[derive(Debug)]
pub(super) struct KernelCache {
    pub(super) pipelines: wgpu::PipelineCache,
    path: PathBuf,
    /// Of the data that it began with.
    first_checksum: Option<[u8; 4]>,
}

impl KernelCache {
    pub(super) fn open(device: &wgpu::Device, folder: &Path) -> Option<Self> {
        if !device.features().contains(wgpu::Features::PIPELINE_CACHE) {
            return None;
        }
        let path = file_of(folder, &device.adapter_info(), "kernels");
        let stored = std::fs::read(&path).unwrap_or_default();
        let sound = stored
            .split_last_chunk()
            .filter(|(data, sum)| checksum(data) == **sum && data.len() <= MAX_CACHE_BYTES);
        let descriptor =
            wgpu::PipelineCacheDescriptor { label: None, data: sound.map(|(data, _)| data), fallback: true };
        // SAFETY: the data must come from `get_data`. Only `save` writes this file, in the user's own folder and
        // whole, and the checksum rejects one that was damaged since. wgpu itself rejects another driver's.
        #[expect(unsafe_code, reason = "wgpu has no safe way to load a pipeline cache")]
        let pipelines = unsafe { device.create_pipeline_cache(&descriptor) };
        Some(Self { pipelines, path, first_checksum: sound.map(|(_, sum)| *sum) })
    }

    pub(super) fn save(&self) -> std::io::Result<()> {
        let Some(mut data) = self.pipelines.get_data() else { return Ok(()) };
        let sum = checksum(&data);
        if Some(sum) == self.first_checksum {
            return Ok(());
        }
        data.extend(sum);
        write(&self.path, &data)
    }
}
