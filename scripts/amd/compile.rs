//! Compiles one WGSL kernel on the first Vulkan device, and runs nothing. `scripts/check-amd` makes that
//! Mesa's AMD driver with no hardware behind it, which wgpu cannot open, and reads the machine code that it prints.

use std::error::Error;

use ash::vk;
use naga::back::spv;
use naga::proc::{BoundsCheckPolicies, BoundsCheckPolicy};
use naga::valid::{Capabilities, ValidationFlags, Validator};

/// SPIR-V as wgpu makes it for a driver that checks the bounds of buffers itself.
fn translate(module: &naga::Module) -> Result<Vec<u32>, Box<dyn Error>> {
    let info = Validator::new(ValidationFlags::all(), Capabilities::empty()).validate(module)?;
    let options = spv::Options {
        bounds_check_policies: BoundsCheckPolicies {
            index: BoundsCheckPolicy::Restrict,
            ..Default::default()
        },
        force_loop_bounding: true,
        zero_initialize_workgroup_memory: spv::ZeroInitializeWorkgroupMemoryMode::None,
        fake_missing_bindings: true,
        ..Default::default()
    };
    Ok(spv::write_vec(module, &info, &options, None)?)
}

fn bindings_of(module: &naga::Module) -> Vec<vk::DescriptorSetLayoutBinding<'static>> {
    let binding_of = |(_, global): (_, &naga::GlobalVariable)| {
        let kind = match global.space {
            naga::AddressSpace::Uniform => vk::DescriptorType::UNIFORM_BUFFER,
            _ => vk::DescriptorType::STORAGE_BUFFER,
        };
        let binding = vk::DescriptorSetLayoutBinding::default().binding(global.binding.as_ref()?.binding);
        Some(binding.descriptor_type(kind).descriptor_count(1).stage_flags(vk::ShaderStageFlags::COMPUTE))
    };
    module.global_variables.iter().filter_map(binding_of).collect()
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).ok_or("usage: amd-compile KERNEL.wgsl")?;
    let module = naga::front::wgsl::parse_str(&std::fs::read_to_string(path)?)?;
    let (words, bindings) = (translate(&module)?, bindings_of(&module));
    let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_2);
    let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
    let features = vk::PhysicalDeviceFeatures::default().robust_buffer_access(true);
    let request = vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_features(&features);
    // SAFETY: every handle comes from the call above it, and nothing is submitted.
    unsafe {
        let entry = ash::Entry::load()?;
        let instance =
            entry.create_instance(&vk::InstanceCreateInfo::default().application_info(&application), None)?;
        let adapter = *instance.enumerate_physical_devices()?.first().ok_or("the driver has no device")?;
        let device = instance.create_device(adapter, &request, None)?;
        let set = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        let sets = [device.create_descriptor_set_layout(&set, None)?];
        let layout = device
            .create_pipeline_layout(&vk::PipelineLayoutCreateInfo::default().set_layouts(&sets), None)?;
        let shader =
            device.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&words), None)?;
        let stage = vk::PipelineShaderStageCreateInfo::default()
            .stage(vk::ShaderStageFlags::COMPUTE)
            .module(shader)
            .name(c"main");
        let pipeline = [vk::ComputePipelineCreateInfo::default().stage(stage).layout(layout)];
        device
            .create_compute_pipelines(vk::PipelineCache::null(), &pipeline, None)
            .map_err(|(_, cause)| cause)?;
    }
    Ok(())
}
