import fs from "node:fs";
import { join } from "node:path";
import { debianProgram } from "../../hack/lib/debian.ts";
import { buildAgent } from "../../hack/lib/images.ts";
import { root } from "../../hack/lib/process.ts";

const folder = join(root, "node_modules/.cache/tandem");
const [ownBinary, arm64Binary, script] = ["", "-arm64", "-emulated"].map((end) => join(folder, `tandem-agent${end}`));

/** In the arm64 project, a script takes the agent's place and runs its arm64 build under qemu-user. */
export const emulated = Boolean(process.env.TANDEM_EMULATE_ARM64);
export const agentBinary = emulated ? arm64Binary : ownBinary;
export const agentProgram = emulated ? script : ownBinary;

/** Installing this package would register it with the kernel for every arm64 program. */
export const qemu = () => debianProgram("qemu-aarch64-static", "qemu-user-static");

/** The agent is Linux-only, so elsewhere its tests cannot run. */
export const canRunAgent = process.platform === "linux";

async function buildEmulated(): Promise<void> {
  const [emulator] = await Promise.all([qemu(), buildAgent(arm64Binary, { GOARCH: "arm64" })]);
  const quote = (path: string) => `'${path.replaceAll("'", "'\\''")}'`;
  // The agent finds its folders by the name that it was started with.
  fs.writeFileSync(script, `#!/bin/sh\nexec ${quote(emulator)} -0 "$0" ${quote(arm64Binary)} "$@"\n`, { mode: 0o755 });
}

export default async ({ config }) => {
  if (!canRunAgent) console.warn("The agent's tests need Linux, and are left out.");
  else if (config.env?.TANDEM_EMULATE_ARM64) await buildEmulated();
  else await buildAgent(ownBinary);
};
