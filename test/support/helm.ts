import { join } from "node:path";
import { ensureHelm, type HelmMajor } from "../../hack/cluster/toolchain.ts";
import { attempt, type RunOptions } from "../../hack/lib/process.ts";

/** Helm with its settings and plugins in the folder, and with no cluster unless the options name one. */
export function helmIn(folder: string, major?: HelmMajor) {
  const homes = ["CACHE", "CONFIG", "DATA"].map((kind) => [`HELM_${kind}_HOME`, join(folder, kind.toLowerCase())]);
  const env = { ...Object.fromEntries(homes), KUBECONFIG: join(folder, "no-kubeconfig") };
  return async (args: string[], options: RunOptions = {}, wrap = (command: string[]) => command) =>
    attempt(wrap([await ensureHelm(major), ...args]), { ...options, env: { ...env, ...options.env } });
}
