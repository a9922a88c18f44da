import { join } from "node:path";
import type { TestContext } from "vitest";
import { load } from "../../hack/cluster/cluster.ts";
import { addBusybox, writeImage } from "../../hack/lib/images.ts";
import { scratchFolder } from "../support/folder.ts";
import type { Scenario } from "./scenario.ts";

/** An image that runs the script, and cannot be pulled until it is delivered to the node. */
export async function lateImage(s: Scenario, onTestFinished: TestContext["onTestFinished"], script: string) {
  const [image, archive] = [`127.0.0.1:1/${s.namespace}:1`, join(scratchFolder(onTestFinished), "late.tar")];
  await writeImage(archive, image, { Entrypoint: ["sh", "-c", script] }, addBusybox);
  return { image, deliver: () => load(archive) };
}
