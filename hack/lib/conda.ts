import fs from "node:fs";
import { join } from "node:path";
import { cachedFolder, cachePath } from "./cache.ts";
import { run, step, which } from "./process.ts";

export interface Prebuilt {
  /** Its folder in the cache. */
  name: string;
  /** Each with its exact version, such as etcd==3.4.16. */
  packages: string[];
  /** Only these are kept, so they must need no library of conda's. */
  programs: string[];
}

const condaClient = (): string | undefined => which("micromamba") ?? which("mamba") ?? which("conda");

export const canFetch = ({ name }: Prebuilt): boolean => fs.existsSync(cachePath(name)) || condaClient() !== undefined;

/** Returns the folder that holds the programs. The environment and its packages are removed again. */
export function fromCondaForge({ name, packages, programs }: Prebuilt): Promise<string> {
  return cachedFolder(name, async (folder, scratch) => {
    const client = condaClient();
    if (!client) throw new Error(`${name} comes from conda-forge. Put micromamba, mamba or conda on the PATH.`);
    const prefix = join(scratch, "environment");
    const create = [client, "create", "--yes", "--quiet", "--prefix", prefix];
    const env = { CONDA_PKGS_DIRS: join(scratch, "packages") };
    await step(`Fetching ${packages.join(", ")} from conda-forge into ${cachePath(name)}`, () =>
      run([...create, "--override-channels", "--channel", "conda-forge", ...packages], { env }),
    );
    for (const program of programs) fs.renameSync(join(prefix, "bin", program), join(folder, program));
  });
}
