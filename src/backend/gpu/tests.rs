//! What can be checked for devices that we cannot run, and for faults of those that we can.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem::offset_of;
use std::sync::Arc;

use naga::valid::{Capabilities, ValidationFlags, Validator};

use super::dispatch::Job;
use super::pose::Pose;
use super::record::Download;
use super::shader::{FILES, Shader};
use super::submit::Submitter;
use super::{Gpu, GpuMachine, Planner, Surroundings, Tuning, store};
use crate::error::ErrorKind;

/// Every variant that a unit test compiles comes through here: it must be valid with no optional
/// capability, and translate for Metal, DX12 and Vulkan. `scripts/check-shaders` gives the copies to Tint.
pub(crate) fn check_portable(file: &str, source: &str) {
    let module = naga::front::wgsl::parse_str(source)
        .unwrap_or_else(|error| panic!("{}: {}", file, error.emit_to_string(source)));

    let info = Validator::new(ValidationFlags::all(), Capabilities::empty())
        .validate(&module)
        .unwrap_or_else(|error| panic!("{}: {error:?}", file));
    let metal = naga::back::msl::Options { lang_version: (2, 0), ..Default::default() };
    let (_, translated) = naga::back::msl::write_string(&module, &info, &metal, &Default::default()).unwrap();
    assert!(translated.entry_point_names[0].is_ok(), "{}", file);
    let (mut text, options, pipeline) =
        (String::new(), naga::back::hlsl::Options::default(), Default::default());
    assert!(
        naga::back::hlsl::Writer::new(&mut text, &options, &pipeline)
            .write(&module, &info, None)
            .unwrap()
            .entry_point_names[0]
            .is_ok()
    );
    assert!(!naga::back::spv::write_vec(&module, &info, &Default::default(), None).unwrap().is_empty());
    if let Some(folder) = std::env::var_os("VMPF_SHADER_DUMP") {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(source);
        std::fs::write(std::path::Path::new(&folder).join(format!("{hash:016x}-{}", file)), source).unwrap();
    }
}

#[test]
fn the_host_s_job_has_the_shader_s_layout() {
    let module = naga::front::wgsl::parse_str(&Shader::new("stamp.wgsl", 1, &[]).source()).unwrap();
    let job = module.types.iter().find(|(_, ty)| ty.name.as_deref() == Some("Job")).unwrap().1;
    let naga::TypeInner::Struct { members, span } = &job.inner else { panic!("Job is a struct") };
    macro_rules! offsets {
        ($($field:ident)+) => { [$((stringify!($field), offset_of!(Job, $field))),+] };
    }
    let host = offsets!(first_group lanes rows first_row other_rows other_first_row particles stride range_start range_end resumes splits feed_offset stream draw serial);
    assert_eq!(
        members
            .iter()
            .map(|member| (member.name.as_deref().unwrap(), member.offset as usize))
            .collect::<Vec<_>>(),
        host
    );
    assert_eq!((*span as usize).next_multiple_of(16), size_of::<Job>());
}

#[test]
fn every_shader_file_is_listed() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("shaders");
    for folder in ["", "shared/"] {
        for entry in std::fs::read_dir(root.join(folder))
            .unwrap()
            .map(Result::unwrap)
            .filter(|entry| entry.path().is_file())
        {
            let name = format!("{folder}{}", entry.file_name().display());
            assert!(FILES.iter().any(|(listed, _)| *listed == name), "{name}");
        }
    }
}

#[test]
fn every_tuning_is_within_the_default_limits() {
    let limits = wgpu::Limits::default();
    for tuning in [Tuning::SOFTWARE, Tuning::INTEGRATED, Tuning::DISCRETE] {
        assert!(
            tuning.threads.max(tuning.pair_threads) <= limits.max_compute_invocations_per_workgroup as usize
        );
        assert!(tuning.tile_bytes <= limits.max_compute_workgroup_storage_size as usize);
        assert!(
            tuning.binding_bytes as u64 <= limits.max_storage_buffer_binding_size
                && tuning.pair_threads.is_power_of_two()
        );
    }
}

/// Surroundings with no files, in which a software adapter poses as `pose` says.
pub(crate) fn posing(pose: &str) -> Surroundings {
    Surroundings { threads: 2, folder: None, pose: (!pose.is_empty()).then(|| Pose::parse(pose).unwrap()) }
}

fn open_in(surroundings: &Surroundings) -> Gpu {
    Gpu::open(None, surroundings).unwrap_or_else(|error| panic!("{error}"))
}

pub(crate) fn open_as(pose: &str) -> Gpu {
    open_in(&posing(pose))
}

pub(crate) fn open() -> Gpu {
    open_as("")
}

pub(crate) fn kernel_files() -> BTreeSet<&'static str> {
    FILES.iter().map(|(name, _)| *name).filter(|name| !name.contains('/')).collect()
}

impl Gpu {
    pub(crate) fn files_in_use(&self) -> Vec<&'static str> {
        self.pipelines.lock().unwrap().keys().map(|shader| shader.file).collect()
    }
}

impl GpuMachine {
    /// The file and source of each kernel that its programs would compile.
    pub(crate) fn sources(&mut self) -> BTreeSet<(&'static str, String)> {
        let plan = |segment| Planner::plan(&self.code, segment, &mut self.memory, &self.submitter).unwrap();
        let shaders: std::collections::HashSet<Shader> = self
            .code
            .segments
            .iter()
            .flat_map(plan)
            .map(|dispatch| dispatch.pipeline.shader.clone())
            .collect();
        shaders.iter().map(|shader| (shader.file, shader.source())).collect()
    }
}

#[test]
fn a_tuning_is_remembered_and_a_damaged_one_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let surroundings = Surroundings { folder: Some(folder.path().join("new")), ..posing("integrated") };
    let gpu = open_in(&surroundings);
    let (default, tuned) = (gpu.tuning, Tuning { pair_threads: 32, ..gpu.tuning });
    let path = gpu.remember(tuned, surroundings.folder.as_ref().unwrap()).unwrap();
    assert!(tuned != default && open_in(&surroundings).tuning == tuned);
    for text in ["", "{", "[3]", r#"{"pair_threads": 48, "pair_rows": 0, "tile_bytes": "8192", "panel": 1}"#]
    {
        std::fs::write(&path, text).unwrap();
        assert_eq!(open_in(&surroundings).tuning, default, "{text}");
    }
}

#[test]
fn compiled_kernels_are_saved_and_a_damaged_file_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let surroundings = Surroundings { folder: Some(folder.path().to_owned()), ..posing("") };
    let saved = || {
        let gpu = Arc::new(open_in(&surroundings));
        assert_eq!(gpu.cache.is_some(), gpu.info.backend == wgpu::Backend::Vulkan);
        drop(Submitter::new(&gpu).unwrap());
        gpu.cache.is_some().then(|| store::file_of(folder.path(), &gpu.info, "kernels"))
    };
    let Some(path) = saved() else { return assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0) };
    let sound = std::fs::read(&path).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() - 5] ^= 1;
    for damaged in [&flipped[..], &sound[..sound.len() / 2], &[]] {
        std::fs::write(&path, damaged).unwrap();
        saved();
        let replaced = std::fs::read(&path).unwrap();
        assert!(replaced != damaged && replaced.starts_with(&sound[..8]));
    }
}

#[test]
fn apple_s_chips_get_more_threads_than_other_integrated_ones() {
    let threads = |name: &str| {
        let info = wgpu::AdapterInfo {
            name: name.to_owned(),
            device_type: wgpu::DeviceType::IntegratedGpu,
            ..open().info.clone()
        };
        Tuning::for_adapter(&info).busy_threads
    };
    assert!(
        threads("Intel(R) Iris(R) Xe Graphics") < threads("Apple M2")
            && threads("Apple M2") < threads("Apple M3 Max")
    );
}

#[test]
fn a_lost_device_is_named_as_the_cause() {
    let gpu = Arc::new(open());
    let (mut submitter, buffer) = (Submitter::new(&gpu).unwrap(), gpu.storage(1).unwrap());
    gpu.device.destroy();
    drop(gpu.device.poll(wgpu::PollType::Poll));
    let error = submitter.read(&[Download { buffer, numbers: 0..1, clears: false }], |_, _| {}).unwrap_err();
    assert!(error.kind() == ErrorKind::Device && error.to_string().contains("it was lost"), "{error}");
}

#[test]
fn an_unfinished_submission_is_an_error() {
    let gpu = Arc::new(open());
    let (mut submitter, downloads) = (
        Submitter::new(&gpu).unwrap(),
        [Download { buffer: gpu.storage(4).unwrap(), numbers: 0..4, clears: false }],
    );
    submitter.read(&downloads, |_, numbers| assert_eq!(numbers, [0.0; 4])).unwrap();
    submitter.channel.lose_a_submission();
    let error = submitter.read(&downloads, |_, _| panic!("its numbers must not be used")).unwrap_err();
    assert!(error.kind() == ErrorKind::Device && error.to_string().contains("did not finish"), "{error}");
}

#[test]
fn a_failed_allocation_is_an_error_and_the_device_lives_on() {
    let gpu = Arc::new(open());
    assert_eq!(gpu.buffer(1 << 30, wgpu::BufferUsages::STORAGE).unwrap_err().kind(), ErrorKind::Device);
    assert_eq!(gpu.storage(1 << 26).unwrap_err().kind(), ErrorKind::Limit);
    Submitter::new(&gpu)
        .unwrap()
        .read(&[Download { buffer: gpu.storage(1).unwrap(), numbers: 0..1, clears: false }], |_, _| {})
        .unwrap();
}
