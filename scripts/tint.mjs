// node tint.mjs VARIANTS SHADERS: compiles each file in VARIANTS with Tint. Every kernel in SHADERS must have one.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { create } from "webgpu";

const [variants, shaders] = process.argv.slice(2);
const gpu = create(["backend=null"]);
const device = await (await gpu.requestAdapter()).requestDevice();

/** @type {(code: string) => Promise<string[]>} */
async function complaints(code) {
  device.pushErrorScope("validation");
  const { messages } = await device.createShaderModule({ code }).getCompilationInfo();
  await device.popErrorScope();
  return messages.map(({ lineNum, message }) => `${lineNum}: ${message}`);
}

const faults = [];
const divergent = `@compute @workgroup_size(2)
  fn main(@builtin(local_invocation_index) i: u32) { if i == 0u { workgroupBarrier(); } }`;
if ((await complaints(divergent)).length === 0) faults.push("Tint took a barrier in divergent control flow");

const names = readdirSync(variants);
for (const kernel of readdirSync(shaders).filter((name) => name.endsWith(".wgsl"))) {
  if (!names.some((name) => name.endsWith(`-${kernel}`))) faults.push(`no test compiled ${kernel}`);
}
for (const name of names) {
  const found = await complaints(readFileSync(join(variants, name), "utf8"));
  faults.push(...found.map((complaint) => `${name}:${complaint}`));
}
console.log([...faults, `Tint: ${names.length} variants, ${faults.length} faults`].join("\n"));
process.exit(faults.length === 0 ? 0 : 1);
