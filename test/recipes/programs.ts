import { createHash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { load } from "../../hack/cluster/cluster.ts";
import { cachedFolder, cachePath } from "../../hack/lib/cache.ts";
import { type Fill, type ImageConfig, put, writeImage } from "../../hack/lib/images.ts";
import { attempt, requireGo, run, step } from "../../hack/lib/process.ts";

/** Builds the programs that the folders of programs/ pin. Each is cached until a file in its folder changes. */

export const sourceOf = (name: string): string => join(import.meta.dirname, "programs", name);

function cached(name: string, takes: string, build: (folder: string) => Promise<unknown>, more = ""): Promise<string> {
  const digest = createHash("sha256").update(more);
  for (const file of fs.readdirSync(sourceOf(name)).toSorted())
    digest.update(fs.readFileSync(join(sourceOf(name), file)));
  const key = `${name}-${digest.digest("hex").slice(0, 8)}`;
  return cachedFolder(key, (folder) =>
    step(`Building ${name} into ${cachePath(key)} (once; ${takes} on two cores)`, () => build(folder)),
  );
}

/** Returns the path of the module's one tool. */
export async function goProgram(name: string, takes: string): Promise<string> {
  const built = await cached(name, takes, (folder) => {
    requireGo();
    // These are the flags of the cluster's own build, so the two share compiled packages.
    const command = ["go", "build", "-gcflags=all=-l -dwarf=false", "-ldflags=-s -w", "-o", join(folder, name), "tool"];
    return run(command, { cwd: sourceOf(name), env: { CGO_ENABLED: "0", GOGC: "400" } });
  });
  return join(built, name);
}

/** Returns a folder for PYTHONPATH. Unlike a virtual environment, it can be moved into the cache once it is whole. */
export async function pythonPackages(name: string, takes: string): Promise<string> {
  const pip = ["python3", "-m", "pip", "--disable-pip-version-check"];
  const { code, stdout } = await attempt([...pip, "--version"]);
  const python = /\(python (3\.(?:1[1-9]|[2-9]\d))\)/.exec(stdout)?.[1];
  if (code !== 0 || !python)
    throw new Error(`${name} needs Python 3.11 or later with pip. On Debian or Ubuntu: apt-get install python3-pip`);
  const requirements = join(sourceOf(name), "requirements.txt");
  return cached(name, takes, (folder) => run([...pip, "install", "--target", folder, "-r", requirements]), python);
}

export async function loadImage(name: string, config: ImageConfig, fill: Fill): Promise<void> {
  const folder = fs.mkdtempSync(cachePath("image."));
  try {
    await writeImage(join(folder, "image.tar"), name, config, fill);
    await load(join(folder, "image.tar"));
  } finally {
    fs.rmSync(folder, { recursive: true, force: true });
  }
}

/** Loads an image that is like a distroless one: a single program as its entrypoint, no shell, and a user that is not root. */
export function loadBareImage(name: string, program: string, path: string, user: string): Promise<void> {
  return loadImage(name, { Entrypoint: [path], User: user }, (folder) =>
    fs.promises.copyFile(program, put(folder, path)),
  );
}
