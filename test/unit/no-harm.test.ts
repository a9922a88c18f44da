import { describe, expect, test } from "vitest";
import type { Shape } from "../../hack/lib/workloads.ts";
import { assess } from "../../src/assess/assess.ts";
import { trimPod } from "../../src/cache/trim.ts";
import { standardDefaults } from "../../src/config/config.ts";
import { failsGoodWork } from "../../src/observe/run.ts";
import { injected } from "../support/planning.ts";

const time = (seconds: number) => new Date(seconds * 1000).toISOString();
const running = { state: { running: { startedAt: time(0) } }, started: true };
const exited = (exitCode: number, at = 10, message?: string) => ({
  state: { terminated: { exitCode, message, reason: exitCode ? "Error" : "Completed", finishedAt: time(at) } },
});
const waiting = (reason: string) => ({ state: { waiting: { reason } } });
const initializing = waiting("PodInitializing");
const after = (last: { state: object }, now: object, restartCount = 1) => ({
  ...now,
  restartCount,
  lastState: last.state,
});

interface Case extends Partial<Shape> {
  /** Statuses. The sidecar has no command unless `sidecar` gives it one. */
  p: object;
  s: object;
  sidecar?: object;
  deleted?: boolean;
}

/** The controller's view at 100 s, of a Job with a backoffLimit of 2. */
function look({ p, s, sidecar, deleted, ...shape }: Case) {
  const containers = [
    { name: "p", command: ["work"] },
    { name: "s", ...sidecar },
  ];
  const { pod: base } = injected({
    policy: "OnFailure",
    ...shape,
    containers,
    tandem: { primary: "p", ...shape.tandem },
  });
  const statuses = (list: { name: string }[] = []) =>
    list.map(({ name }) => ({ name, restartCount: 0, ...({ p, s }[name] ?? exited(0, 0)) }));
  const pod = trimPod({
    ...base,
    metadata: { ...base.metadata, deletionTimestamp: deleted ? time(5) : undefined },
    status: {
      phase: "Running",
      startTime: time(0),
      containerStatuses: statuses(base.spec.containers),
      initContainerStatuses: statuses(base.spec.initContainers),
    },
  });
  const owners = { job: { spec: { backoffLimit: 2 } } };
  return assess({ pod, owners, defaults: standardDefaults, agentImage: "agent:1", now: 100_000 });
}

const probed = { readinessProbe: { tcpSocket: { port: 1 } } };
const warnings = (given: Case) =>
  look(given).events.flatMap(({ reason }) =>
    /Restarted|Killed|Failed|Stuck|NotReady|Mismatch/.test(reason) ? [reason] : [],
  );

describe("restarts that tandem causes", () => {
  test.for<[string, Case, number | undefined]>([
    ["a helper has just finished", { p: running, s: exited(0) }, 3],
    ["it runs for the fourth time", { p: running, s: after(exited(0), running, 3) }, 5],
    ["it backs off after its fourth run", { p: running, s: after(exited(0), waiting("CrashLoopBackOff"), 3) }, 6],
    ["it stopped because the primary ended", { p: exited(0), s: exited(0, 11) }, undefined],
    ["it stopped because the pod is deleted", { p: running, s: exited(0), deleted: true }, undefined],
    ["it crashed, and the primary was never held", { p: running, s: exited(1) }, undefined],
    ["it crashed while the primary may have been held", { sidecar: probed, p: running, s: exited(1) }, 3],
    ["it crashed after start-timeout", { sidecar: probed, p: running, s: exited(1, 61) }, undefined],
  ])("backoffLimit, when %s", ([, given, limit]) => {
    const { backoff } = look(given);
    expect(backoff.kind === "raise" ? backoff.record.applied : undefined).toBe(limit);
  });
});

// "check" is its first step, which tries the agent's image in the pod.
describe("the idle stand-in", () => {
  const noImage = { p: initializing, s: waiting("ImagePullBackOff") };
  const check = (program: string) => ({ exec: { command: [program] } });
  test.for<[string, Case, string]>([
    ["the image cannot be pulled", noImage, "check"],
    ["start-timeout has not passed", { ...noImage, tandem: { "start-timeout": "2m" } }, "wait"],
    ["its liveness probe is a script", { ...noImage, sidecar: { livenessProbe: check("sh") } }, "check"],
    ["its liveness probe is its own program", { ...noImage, sidecar: { livenessProbe: check("ping") } }, "check"],
    [
      "its postStart hook is its own program",
      { ...noImage, sidecar: { lifecycle: { postStart: check("wait") } } },
      "stuck",
    ],
    ["it has a gRPC startup probe", { ...noImage, sidecar: { startupProbe: { grpc: { port: 1 } } } }, "stuck"],
    ["it keeps crashing", { ...noImage, s: after(exited(1), waiting("CrashLoopBackOff")) }, "check"],
    ["it has a start deadline", { ...noImage, tandem: { "start-deadline": "1h" } }, "stuck"],
    ["its failure is to count", { ...noImage, tandem: { "on-sidecar-failure": "fail" } }, "stuck"],
    ["a Secret is late", { ...noImage, s: waiting("CreateContainerConfigError") }, "stuck"],
    ["its startup probe fails", { ...noImage, s: { ...running, started: false } }, "stuck"],
    ["its turn has not come", { ...noImage, s: initializing }, ""],
    ["the primary waits for something else", { p: waiting("CreateContainerConfigError"), s: exited(1) }, ""],
  ])("when %s", ([, given, expected]) => {
    expect(
      look(given)
        .steps.map(({ kind }) => kind)
        .join(),
    ).toBe(expected);
  });
});

describe("the events", () => {
  const line = "tandem: not-ready by=p attempt=1 after=6010 why=probe:s for=s";
  const sentinel = { sidecar: { command: ["proxy"] }, policy: "Never" as const };
  test.for<[string, Case, string[]]>([
    ["a helper that finishes", { p: running, s: exited(0) }, ["SidecarRestarted"]],
    ["a native sidecar that stops with the pod", { p: exited(0), s: exited(0, 11) }, []],
    ["one that the kubelet kills", { p: exited(0), s: exited(137, 40) }, ["SidecarKilled"]],
    ["one that is killed while the primary runs", { p: running, s: exited(137, 70) }, ["SidecarFailed"]],
    [
      "an unmet wait that two containers report",
      { p: exited(0, 10, line), s: exited(0, 11, line) },
      ["SidecarNotReady"],
    ],
    ["a line that is not the agent's", { p: exited(0, 10, `${line} \u001b`), s: running }, []],
  ])("for %s", ([, given, expected]) => {
    expect(warnings(given)).toEqual(expected);
  });

  test.for([false, true])("and the metric agree on a sidecar that fails good work (deleted: %s)", (deleted) => {
    const given = { ...sentinel, deleted, p: exited(0), s: exited(3, 11, "tandem: stopped") };
    const run: any = look(given).observation;
    expect([failsGoodWork(run, run.sidecars[0]), warnings(given)]).toEqual([
      !deleted,
      deleted ? [] : ["SidecarExitMismatch"],
    ]);
  });
});
