import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { parseAllDocuments, stringify } from "yaml";
import type { HelmMajor } from "../../hack/cluster/toolchain.ts";
import { root } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { scratchFolder } from "../support/folder.ts";
import { helmIn } from "../support/helm.ts";

const folder = scratchFolder(afterAll);
const helm = helmIn(folder);
const env = { PATH: [join(folder, "bin"), process.env.PATH].join(delimiter) };
const containers = [make.shell("p", "true"), make.shell("s", make.idle)];

beforeAll(async () => {
  for (const name of ["bin", "chart/templates"]) mkdirSync(join(folder, name), { recursive: true });
  symlinkSync(process.execPath, join(folder, "bin/node"));
  writeFileSync(join(folder, "bin/tandem"), '#!/bin/sh\nexec node "$TANDEM_MAIN" "$@"\n', { mode: 0o755 });
  writeFileSync(join(folder, "chart/Chart.yaml"), JSON.stringify({ apiVersion: "v2", name: "app", version: "1.0.0" }));
  expect(await helm(["plugin", "install", join(root, "deploy/helm-plugin")])).toMatchObject({ code: 0 });
});

/** Renders a chart of these objects with the flags that the docs give. */
function render(major: HelmMajor, objects: object[], wrap?: (command: string[]) => string[]) {
  const documented = /^helm install app \S+ --post-renderer tandem (.*)$/m.exec(
    readFileSync(join(root, "docs/command-line.md"), "utf8"),
  );
  const flags = [
    "--post-renderer=tandem",
    ...(major === 3 ? ["--post-renderer-args=inject"] : []),
    ...(documented?.[1] ?? "").replace("IMAGE", "example.com/agent:1").split(" "),
  ];
  writeFileSync(join(folder, "chart/templates/all.yaml"), objects.map((o) => `---\n${stringify(o)}`).join(""));
  const options = { env: { ...env, TANDEM_MAIN: join(root, "src/cli/main.ts") } };
  return helmIn(folder, major)(["template", "app", join(folder, "chart"), ...flags], options, wrap);
}

test.for([
  [4, "hooks too", "example.com/agent:1"],
  [3, "but for hooks", undefined],
] as const)("Helm %i injects a chart's Jobs, %s, and passes the rest on", async ([major, , inHook]) => {
  const job = make.job({ tandem: { sidecars: "s" }, containers });
  const hook = { ...job, metadata: { name: "hook", annotations: { "helm.sh/hook": "pre-install" } } };
  const map = { apiVersion: "v1", kind: "ConfigMap", metadata: { name: "map" }, data: { a: "b" } };
  const { code, stdout, stderr } = await render(major, [job, hook, map]);
  expect(code, stderr).toBe(0);
  const objects = parseAllDocuments(stdout).flatMap((document) => document.toJS() ?? []);
  const jobs = objects.filter(({ kind }) => kind === "Job");
  expect(jobs.map(({ metadata, spec }) => [metadata.name, spec.template.spec.initContainers?.[0].image])).toEqual([
    ["job", "example.com/agent:1"],
    ["hook", inHook],
  ]);
  expect(objects.filter(({ kind }) => kind !== "Job")).toEqual([map]);
});

test("a bad annotation stops Helm 3, with tandem's message", async () => {
  const { code, stderr } = await render(3, [make.job({ tandem: { sidecar: "s" }, containers })]);
  expect([code, stderr]).toEqual([1, expect.stringContaining("Did you mean")]);
});

test.runIf(process.platform === "linux")("a bad annotation stops Helm, with tandem's message", async () => {
  const inTerminal = (command: string[]) => ["script", "-qec", command.map((w) => `'${w}'`).join(" "), "/dev/null"];
  const { code, stdout } = await render(4, [make.job({ tandem: { sidecar: "s" }, containers })], inTerminal);
  expect([code, stdout]).toEqual([1, expect.stringContaining("Did you mean")]);
});
