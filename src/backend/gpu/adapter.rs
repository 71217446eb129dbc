//! Finds, ranks and names adapters.

use std::iter::{once, once_with};
use std::sync::LazyLock;

use wgpu::Backends;

/// A GPU, or a software stand-in for one, that wgpu offers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Adapter {
    /// The driver's name for it.
    pub name: String,
    /// Vulkan, Metal, DX12 or OpenGL.
    pub backend: String,
    /// Discrete, integrated, virtual or software.
    pub kind: String,
    /// The driver and its version.
    pub driver: String,
    /// Whether it runs on the CPU. `Device::Auto` never picks such an adapter.
    pub software: bool,
}

static PRIMARY: LazyLock<wgpu::Instance> = LazyLock::new(|| instance(Backends::PRIMARY));

/// OpenGL comes last and lazily, so that its libraries are loaded only if nothing else serves. Its instance
/// is new each time: the adapters of one share a context but not its lock, and panic on two threads.
fn instances() -> impl Iterator<Item = wgpu::Instance> {
    once(PRIMARY.clone()).chain(once_with(|| instance(Backends::GL)))
}

fn instance(backends: Backends) -> wgpu::Instance {
    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle_from_env();
    descriptor.backends &= backends;
    descriptor.flags = wgpu::InstanceFlags::empty().with_env();
    wgpu::Instance::new(descriptor)
}

pub(super) fn is_software(info: &wgpu::AdapterInfo) -> bool {
    let name = info.name.to_lowercase();
    info.device_type == wgpu::DeviceType::Cpu
        || ["llvmpipe", "swiftshader", "basic render"].iter().any(|known| name.contains(known))
}

fn adapters_of(instance: &wgpu::Instance) -> Vec<wgpu::Adapter> {
    let mut adapters = pollster::block_on(instance.enumerate_adapters(Backends::all()));
    adapters.retain(|adapter| {
        adapter.get_downlevel_capabilities().flags.contains(wgpu::DownlevelFlags::COMPUTE_SHADERS)
    });
    adapters
}

/// Lower is better.
fn rank(adapter: &wgpu::Adapter) -> (bool, bool, bool) {
    let info = adapter.get_info();
    (is_software(&info), info.backend == wgpu::Backend::Gl, info.device_type != wgpu::DeviceType::DiscreteGpu)
}

/// All that can run compute shaders, the preferred one first.
pub(crate) fn adapters() -> Vec<wgpu::Adapter> {
    let mut adapters: Vec<_> = instances().flat_map(|instance| adapters_of(&instance)).collect();
    adapters.sort_by_key(rank);
    adapters
}

pub(super) fn best(wanted: impl Fn(&wgpu::AdapterInfo) -> bool) -> Option<wgpu::Adapter> {
    instances().find_map(|instance| {
        adapters_of(&instance).into_iter().filter(|adapter| wanted(&adapter.get_info())).min_by_key(rank)
    })
}

pub(crate) fn describe(info: &wgpu::AdapterInfo) -> Adapter {
    let backend = match info.backend {
        wgpu::Backend::Gl => "OpenGL".to_owned(),
        wgpu::Backend::Dx12 => "DX12".to_owned(),
        other => format!("{other:?}"),
    };
    let kind = match info.device_type {
        _ if is_software(info) => "software",
        wgpu::DeviceType::DiscreteGpu => "discrete",
        wgpu::DeviceType::IntegratedGpu => "integrated",
        wgpu::DeviceType::VirtualGpu => "virtual",
        _ => "other",
    };
    let driver = format!("{} {}", info.driver, info.driver_info).trim().to_owned();
    Adapter { name: info.name.clone(), backend, kind: kind.to_owned(), driver, software: is_software(info) }
}

pub(super) fn label(info: &wgpu::AdapterInfo) -> String {
    let adapter = describe(info);
    format!("{} ({})", adapter.name, adapter.backend)
}
