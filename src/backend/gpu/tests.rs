//! What can be checked for devices that we cannot run, and for faults of those that we can.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem::offset_of;
use std::sync::Arc;

use naga::valid::{Capabilities, ValidationFlags, Validator};

use super::dispatch::Job;
use super::shader::{FILES, Shader};
use super::submit::{Download, Submitter};
use super::{Gpu, Tuning};
use crate::error::ErrorKind;

/// Every variant that a unit test compiles comes through here: it must be valid with no optional
/// capability, and translate for Metal, DX12 and Vulkan. `scripts/check-shaders` gives the copies to Tint.
pub(super) fn check_portable(shader: &Shader, source: &str) {
    let module = naga::front::wgsl::parse_str(source)
        .unwrap_or_else(|error| panic!("{}: {}", shader.file, error.emit_to_string(source)));

    let info = Validator::new(ValidationFlags::all(), Capabilities::empty())
        .validate(&module)
        .unwrap_or_else(|error| panic!("{}: {error:?}", shader.file));
    let metal = naga::back::msl::Options { lang_version: (2, 0), ..Default::default() };
    let (_, translated) = naga::back::msl::write_string(&module, &info, &metal, &Default::default()).unwrap();
    assert!(translated.entry_point_names[0].is_ok(), "{}", shader.file);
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
        std::fs::write(std::path::Path::new(&folder).join(format!("{hash:016x}-{}", shader.file)), source)
            .unwrap();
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
    let host = offsets!(first_group lanes rows first_row other_rows other_first_row particles stride range_start range_end resumes splits feed_offset stream draw);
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

fn open() -> Arc<Gpu> {
    Arc::new(Gpu::open(None).unwrap_or_else(|error| panic!("{error}")))
}

#[test]
fn an_unfinished_submission_is_an_error() {
    let gpu = open();
    let (mut submitter, downloads) = (
        Submitter::new(&gpu).unwrap(),
        [Download { buffer: gpu.storage(4).unwrap(), numbers: 0..4, clears: false }],
    );
    submitter.read(&downloads, |_, numbers| assert_eq!(numbers, [0.0; 4])).unwrap();
    submitter.lose_a_submission();
    let error = submitter.read(&downloads, |_, _| panic!("its numbers must not be used")).unwrap_err();
    assert!(error.kind() == ErrorKind::Device && error.to_string().contains("did not finish"), "{error}");
}

#[test]
fn a_failed_allocation_is_an_error_and_the_device_lives_on() {
    let gpu = open();
    assert_eq!(gpu.buffer(1 << 30, wgpu::BufferUsages::STORAGE).unwrap_err().kind(), ErrorKind::Device);
    assert_eq!(gpu.storage(1 << 26).unwrap_err().kind(), ErrorKind::Limit);
    Submitter::new(&gpu)
        .unwrap()
        .read(&[Download { buffer: gpu.storage(1).unwrap(), numbers: 0..1, clears: false }], |_, _| {})
        .unwrap();
}
