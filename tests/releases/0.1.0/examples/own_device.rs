//! Runs a filter on a wgpu device that the program opened itself, as a renderer would have.
//!
//! Run `cargo run --release --example own_device` in the repository's root. It needs an adapter;
//! a software one will do.

use vmpf::{Engine, Model};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let adapter = pollster::block_on(instance.request_adapter(&wgpu::RequestAdapterOptions::default()))?;
    // The default limits are enough, and no feature is needed.
    let (device, queue) = pollster::block_on(adapter.request_device(&wgpu::DeviceDescriptor::default()))?;

    // Both are handles, so the program keeps the use of its device.
    let engine = Engine::from_wgpu(device.clone(), queue.clone())?;

    let model = Model::from_file("models/nile.toml")?;
    let data = model.read_data("data/nile.csv")?;
    let estimate = engine.filter(&model, &data).proposal("guided").particles(512).build()?.bound(8)?;
    println!("log p(y) ≈ {:.2} on {}", estimate.log_likelihood, estimate.device);
    Ok(())
}
