import { basename } from "node:path";
import { parse } from "yaml";
import * as make from "../../hack/lib/workloads.ts";
import { workloadOf } from "../../src/inject/workload.ts";
import { allSidecars } from "../../src/plan/format.ts";
import { decide } from "../../src/plan/plan.ts";
import { awaitedByPrimary, waitsInContainer } from "../../src/plan/waiting.ts";
import { options } from "../support/planning.ts";
import { files, read, table } from "./pages.ts";

/**
 * The first table of the reference. Its conditions are written here, as a reader would apply them to a manifest.
 * Its answers are the planner's, for all the pods that reach each row.
 */

/** What a reader sees in a pod with one primary and at most one sidecar. */
function readPod({ metadata, spec }) {
  const annotations: Record<string, string> = metadata?.annotations ?? {};
  const [named, primaryName] = [annotations["tandem.job/sidecars"], annotations["tandem.job/primary"]];
  const arrived = spec.initContainers?.find(({ restartPolicy }) => restartPolicy === "Always");
  const regular = spec.containers.find(({ name }) => (named ? name === named : primaryName && name !== primaryName));
  const sidecar = arrived ?? regular;
  const option = (key: string) => annotations[`${key}.tandem.job/${sidecar?.name}`] ?? annotations[`tandem.job/${key}`];
  return { primary: spec.containers.find((c) => c !== sidecar), sidecar, arrived, option };
}

const conditions = {
  "None that makes a container a sidecar": ({ sidecar }) => !sidecar,
  "`watch`": ({ option }) => option("strategy") === "watch",
  "`pkill`": ({ option }) => option("strategy") === "pkill",
  "`auto` or `sentinel`": ({ option }) => ["auto", "sentinel"].includes(option("strategy") ?? "auto"),
  "`before-init`": ({ option }) => option("before-init"),
};
const ofPrimary = {
  "no `command`": ({ primary }) => !primary.command,
  "a `command`": ({ primary }) => primary.command,
  "a startup or liveness probe": ({ primary }) => primary.startupProbe ?? primary.livenessProbe,
};
const ofSidecar = {
  "`restartPolicy: Always` in `initContainers`": ({ arrived }) => arrived,
  "a `command`": ({ sidecar }) => sidecar.command,
  "no `command`, or one that starts with `sh`": ({ sidecar }) => !sidecar.command || sidecar.command[0] === "sh",
  "a check": ({ sidecar, option }) => option("ready") ?? sidecar.startupProbe ?? sidecar.readinessProbe,
  "a stop option": ({ sidecar, option }) =>
    option("signal") ?? option("quit") ?? option("grace") ?? sidecar.lifecycle?.preStop,
};

type Row = [(keyof typeof conditions)[], (keyof typeof ofPrimary)[], (keyof typeof ofSidecar)[]];

const probed = "a startup or liveness probe";
const rows: Row[] = [
  [["None that makes a container a sidecar"], [], []],
  [[], [], ["`restartPolicy: Always` in `initContainers`"]],
  [["`watch`"], [], ["no `command`, or one that starts with `sh`"]],
  [["`watch`"], [], []],
  [["`before-init`"], ["a `command`"], ["a check", "a stop option"]],
  [["`before-init`"], [], ["a check"]],
  [[], ["no `command`"], ["a check"]],
  [["`pkill`"], ["no `command`"], []],
  [["`pkill`"], [probed], []],
  [["`pkill`"], [], []],
  [["`auto` or `sentinel`"], ["no `command`"], ["a `command`"]],
  [["`auto` or `sentinel`"], [probed], ["a `command`"]],
  [["`auto` or `sentinel`"], [], ["a `command`"]],
  [[], [probed], ["a check", "a stop option"]],
  [[], [probed], ["a check"]],
  [[], [], ["a check"]],
  [[], ["a `command`"], ["a stop option"]],
  [[], [], []],
];

export function rowOf(pod): number {
  const seen = readPod(pod);
  return rows.findIndex(
    ([annotations, primary, sidecar]) =>
      annotations.every((words) => conditions[words](seen)) &&
      primary.every((words) => ofPrimary[words](seen)) &&
      sidecar.every((words) => ofSidecar[words](seen)),
  );
}

/** The last four cells of a row. The table speaks of retries in the pod, which only OnFailure has. */
export function planOf(pod): string[] {
  const spec = { ...pod.spec, restartPolicy: "OnFailure" };
  const result = decide({ spec, levels: [pod.metadata?.annotations ?? {}], defaults: options.defaults });
  if (result.kind === "invalid") throw new Error(result.problems.join());
  const sidecar = result.kind === "planned" ? allSidecars(result.plan)[0] : undefined;
  if (result.kind !== "planned" || !sidecar) return ["none", "no", "no", ""];
  const { primaries, sidecars, initWaits } = result.plan;
  const waits = primaries.some(waitsInContainer) && awaitedByPrimary(sidecars).length > 0;
  return [
    `\`${sidecar.strategy}\``,
    primaries[0]?.wrapped ? "yes" : "no",
    initWaits ? "once" : waits ? "each attempt" : "no",
    sidecar.onRetry === "restart" ? "restarts" : "stays",
  ];
}

/** Every way to take one object from each list, merged. */
function combinations(...lists: object[][]): any[] {
  return lists.reduce((all, list) => all.flatMap((a) => list.map((b) => ({ ...a, ...b }))), [{}]);
}

/** All the pods that the table speaks for. The reference lists what it leaves out. */
function coveredPods(): any[] {
  const probe = { tcpSocket: { port: 1 } };
  const [none, command] = [{}, { command: ["/app"] }];
  const primaries = combinations([none, command], [none, { livenessProbe: probe }, { startupProbe: probe }]);
  const sidecars = combinations(
    [none, command, { command: ["sh", "-c", "app"] }],
    [none, { readinessProbe: probe }, { startupProbe: probe }, { livenessProbe: probe }],
    [none, { lifecycle: { preStop: { exec: { command: ["hook"] } } } }],
  );
  const settings = combinations(
    [none, ...["auto", "sentinel", "pkill", "native", "watch"].map((strategy) => ({ strategy }))],
    [none, { "ready/s": "5432" }, { "ready/s": "5432", "before-init": "s" }],
    [none, { signal: "USR1" }, { "quit/s": "localhost:1/quit" }, { grace: "1m" }, { delay: "5s" }],
  );
  return primaries.flatMap((primary) => {
    const p = { name: "p", ...primary };
    const withSidecar = sidecars.flatMap((sidecar) => {
      const s = { name: "s", ...sidecar };
      const pod = { initContainers: [{ ...s, restartPolicy: "Always" }] };
      return [
        { containers: [p], pod, tandem: { primary: "p" } },
        ...settings
          .filter(({ strategy }) => strategy !== "sentinel" || s.command)
          .map((set) => ({ containers: [p, s], tandem: { sidecars: "s", ...set } })),
      ];
    });
    return [{ containers: [p] }, { containers: [p], tandem: { "start-deadline": "5m" } }, ...withSidecar].map(make.pod);
  });
}

/** For each row, the different plans of the pods that reach it. */
export const plansByRow: string[][] = (() => {
  const found = rows.map(() => new Set<string>());
  for (const pod of coveredPods()) found[rowOf(pod)]?.add(planOf(pod).join(" | "));
  return found.map((plans) => [...plans]);
})();

export const examples = files("manifests/*.yaml").flatMap((file) => {
  const object = parse(read(file));
  return object.kind === "ConfigMap" ? [] : [{ file, pod: workloadOf(object.kind, object).pod }];
});

export function plansTable(): string {
  const inputs = ["Annotations", "The primary has", "The sidecar has"];
  const outputs = ["Strategy", "Primary is wrapped", "Primary waits", "On a retry, the sidecar", "Examples"];
  const links = (index: number) =>
    examples.filter(({ pod }) => rowOf(pod) === index).map(({ file }) => `[${basename(file, ".yaml")}](../${file})`);
  return table(
    [...inputs, ...outputs],
    rows.map((row, index) => [
      ...row.map((words) => words.join(" and ")),
      plansByRow[index]?.[0] ?? "",
      links(index).join(", "),
    ]),
  );
}
