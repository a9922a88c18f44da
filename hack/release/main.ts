import fs from "node:fs";
import { relative, resolve } from "node:path";
import { Command, InvalidArgumentError, Option } from "commander";
import manifest from "../../package.json" with { type: "json" };
import { runProgram } from "../lib/flags.ts";
import { parseRegistry } from "./destination.ts";
import { writeRelease } from "./files.ts";
import { architectures, publishImages } from "./publish.ts";

interface Flags {
  tag: string;
  out: string;
  arch?: string[];
  buildArg?: string[];
  network?: string;
}

// npm runs a script in the repository's root, and says where it was called from.
const calledFrom = process.env.INIT_CWD ?? process.cwd();

function parseTag(text: string): string {
  if (!/^\w[\w.-]{0,119}$/.test(text))
    throw new InvalidArgumentError("A tag has up to 120 letters, digits, underscores, dots and dashes.");
  return text;
}

async function release(given: string, { tag, out, arch, buildArg = [], network }: Flags): Promise<void> {
  const registry = parseRegistry(given);
  const folder = resolve(calledFrom, out);
  // Before the build, so that a folder that cannot be made costs no time.
  fs.mkdirSync(folder, { recursive: true });
  const buildFlags = [...buildArg.map((arg) => `--build-arg=${arg}`), ...(network ? [`--network=${network}`] : [])];
  const { images, built } = await publishImages({ registry, tag, arch: arch && [...new Set(arch)], buildFlags });
  const { install, chart } = await writeRelease(folder, manifest.version, images);
  const shown = (path: string): string => (path.startsWith(calledFrom) ? relative(calledFrom, path) : path);
  console.log(`Pushed for ${built.join(" and ")}:`);
  for (const { repository, digest } of Object.values(images)) console.log(`  ${repository}:${tag}@${digest}`);
  console.log("Install with one of these, and then run `tandem check --run`:");
  console.log(`  kubectl apply -f ${shown(install)}`);
  console.log(`  helm install tandem ${shown(chart)} --namespace tandem-system --create-namespace --wait`);
}

await runProgram(
  new Command("npm run release --")
    .description("Build and push both images, and write an install file and a chart that name them by digest.")
    .argument("<registry>", "where to push, such as registry.example.com/platform")
    .option("--tag <tag>", "the images' tag", parseTag, manifest.version)
    .option("--out <folder>", "where to write the files", "release")
    .addOption(
      new Option("--arch <names...>", "build exactly these (default: both, if the builder can)").choices(architectures),
    )
    .option("--build-arg <NAME=VALUE...>", "for docker build: GO_IMAGE, NODE_IMAGE or RUNTIME_IMAGE")
    .option("--network <mode>", "for docker build")
    .showHelpAfterError()
    .action(release),
);
