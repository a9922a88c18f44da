import { describe, expect } from "vitest";
import { statusOf } from "../../hack/lib/pods.ts";
import { answersTerm, commandless, idle, job, listens, reaches, type Shape, shell } from "../../hack/lib/workloads.ts";
import { awaitsProxy } from "./parts.ts";
import { killSandbox } from "./sandbox.ts";
import { type Scenario, test } from "./scenario.ts";

const tandem = { primary: "p" };
const retries = { policy: "OnFailure", job: { backoffLimit: 6 } } as const;
const sidecar = shell("s", answersTerm(0));
const ownCommand = { ...sidecar, command: ["busybox", "sh", "-c", answersTerm(0)] };
const proxy = `trap 'exit 0' TERM; ${listens(8000)} ${idle}`;
const checkpoints = `[ -e /shared/half ] && { echo WORK DONE; exit 0; }; trap 'touch /shared/half; exit 0' TERM; echo started; ${idle}`;

async function expectLogged(s: Scenario, container: string, text: string) {
  const ended = await s.ended();
  expect([ended.condition, await ended.log(container)]).toEqual(["Complete", expect.stringContaining(text)]);
  return ended;
}

async function expectRun(s: Scenario, shape: Shape, container: string, text: string) {
  await s.create(job(shape));
  return expectLogged(s, container, text);
}

async function loseSandbox(s: Scenario, options: object, containers: Shape["containers"]) {
  await s.create(job({ tandem: { ...tandem, ...options }, ...retries, containers }));
  await s.podWhere("the sidecar to run", (pod) => statusOf(pod, "s")?.state?.running);
  await killSandbox(await s.logged("p", "started"));
}

describe.concurrent("a 0 that answers a stop is not finished work", () => {
  test.for([
    ["livenessProbe", "sentinel"],
    ["startupProbe", "pkill"],
  ] as const)(
    "when the preStop hook cannot run after its %s, beside a %s sidecar",
    async ([probe, strategy], { s }) => {
      // The runtime cannot start a hook in a folder that has gone.
      const p = shell("p", `cd /; rmdir /tmp/work; ${checkpoints}`, {
        workingDir: "/tmp/work",
        [probe]: { tcpSocket: { port: 9000 }, periodSeconds: 2, failureThreshold: 4 },
      });
      const shape = {
        tandem: { ...tandem, "start-timeout": "10s", "strategy/s": strategy },
        ...retries,
        containers: [p, sidecar],
      };
      expect((await expectRun(s, shape, "p", "WORK DONE")).restarts).toEqual({ p: 1, s: 0 });
    },
  );

  test.for([
    ["a sentinel", {}, sidecar],
    ["a native sidecar that it waits for", { "ready/s": "8000" }, commandless("s", proxy)],
    ["a watched sidecar", { strategy: "watch" }, sidecar],
  ] as const)("when the sandbox dies, beside %s", async ([, options, container], { s }) => {
    await loseSandbox(s, options, [shell("p", checkpoints), container]);
    await expectLogged(s, "p", "WORK DONE");
    expect(await s.warnings()).not.toContain("PrimaryInterrupted");
  });

  test("when the sandbox dies, beside a sidecar that watch wraps and whose own preStop hook puts off its signal", async ({
    s,
  }) => {
    const watched = { ...ownCommand, name: "w", lifecycle: { preStop: { sleep: { seconds: 10 } } } };
    const containers = [watched, shell("p", checkpoints), commandless("s", proxy)];
    await loseSandbox(s, { "ready/s": "8000", "strategy/w": "watch" }, containers);
    await expectLogged(s, "p", "WORK DONE");
  });
});

describe.concurrent("a primary that is not wrapped and answers a lost sandbox with 0 is reported", () => {
  test.for([
    ["beside a sidecar that tandem made native", {}, [shell("p", checkpoints), commandless("s", proxy)]],
    ["where it has no command", {}, [commandless("p", checkpoints), sidecar]],
    ["beside a sidecar that watch has to wrap", { strategy: "watch" }, [shell("p", checkpoints), ownCommand]],
  ] as const)("%s", async ([, options, containers], { s }) => {
    await loseSandbox(s, options, [...containers]);
    expect(await s.event("PrimaryInterrupted", "Job")).toMatch(/work may be unfinished.*strategy: watch/);
  });
});

describe.concurrent("a sidecar under watch that answers a lost sandbox with 0", () => {
  const saves = `trap 'touch /shared/half; exit 143' TERM; echo started; ${idle}`;
  const p = shell("p", `[ -e /shared/half ] && { ${awaitsProxy}; echo WORK DONE; exit 0; }; ${awaitsProxy}; ${saves}`);
  const wrapped = { ...sidecar, command: ["busybox", "sh", "-c", proxy] };

  test("is back for the retry, where watch has wrapped it", async ({ s }) => {
    await loseSandbox(s, { strategy: "watch" }, [p, wrapped]);
    expect((await expectLogged(s, "p", "WORK DONE")).restarts).toEqual({ p: 1, s: 1 });
  });

  test("is reported, where it runs as written beside a wrapped one", async ({ s }) => {
    await loseSandbox(s, { strategy: "watch" }, [shell("w", answersTerm(0)), p, wrapped]);
    expect(await s.warning(/as w exited with 0/)).toMatch(/the retry lacks it.*image-volume/);
  });

  test("keeps its 0 when it is the primary that signals it", async ({ s }) => {
    const stopsIt = `for id in $$(pidof tandem-agent); do kill $id; done; while ${reaches(8000)}; do sleep 0.2; done`;
    const containers = [shell("p", `${awaitsProxy}; ${stopsIt}; echo WORK DONE`), wrapped];
    const shape = {
      tandem: { ...tandem, strategy: "watch" },
      ...retries,
      pod: { shareProcessNamespace: true },
      containers,
    };
    expect((await expectRun(s, shape, "p", "WORK DONE")).restarts).toEqual({ p: 0, s: 0 });
  });
});

describe.concurrent("the wait", () => {
  test.for([
    ["by default", {}],
    ["where the proxy has to restart", { "on-retry/s": "restart" }],
  ] as const)("of a retry is not ended by another sidecar's exec probe, %s", async ([, options], { s }) => {
    const usesProxy = `for i in $$(seq 40); do ${reaches(8000)} || { echo PROXY GONE; exit 0; }; sleep 0.2; done`;
    const containers = [
      shell("p", `[ -e /shared/tried ] || { touch /shared/tried; sleep 3; exit 1; }; ${usesProxy}; echo WORK DONE`),
      shell("agent", answersTerm(0), {
        livenessProbe: { exec: { command: ["true"] }, periodSeconds: 1, timeoutSeconds: 10 },
      }),
      shell("s", proxy),
    ];
    await expectRun(
      s,
      { tandem: { ...tandem, "delay/s": "8s", ...options }, ...retries, containers },
      "p",
      "WORK DONE",
    );
  });

  test.for(["livenessProbe", "startupProbe"])(
    "of a sidecar behind a slow tunnel does not fail its %s",
    async (probe, { s }) => {
      const containers = [
        shell("p", "sleep 3; echo WORK DONE"),
        shell("tunnel", `sleep 35; ${proxy}`, { readinessProbe: { tcpSocket: { port: 8000 }, periodSeconds: 1 } }),
        shell("s", `${listens(9000)} ${answersTerm(0)}`, {
          [probe]: { tcpSocket: { port: 9000 }, periodSeconds: 2, failureThreshold: 3 },
        }),
      ];
      const { pod } = await expectRun(
        s,
        { tandem: { ...tandem, "stop-last": "tunnel" }, containers },
        "p",
        "WORK DONE",
      );
      expect(statusOf(pod, "s")?.state?.terminated?.exitCode).toBe(0);
    },
  );
});

describe.concurrent("a sidecar gets to flush", () => {
  test("through a tunnel that stops last, in a long stop under pkill", async ({ s }) => {
    const flushes = `trap "sleep 12; ${reaches(8000)} && echo FLUSHED; exit 0" TERM; while :; do sleep 0.2; done`;
    const containers = [shell("p", "sleep 3"), shell("s", `sh -c '${flushes}'; true`), shell("tunnel", proxy)];
    const options = { ...tandem, "stop-last": "tunnel", "strategy/s": "pkill" };
    await expectRun(s, { tandem: options, pod: { terminationGracePeriodSeconds: 40 }, containers }, "s", "FLUSHED");
  });

  // With a signal of its own, the agent stops a native or a watched sidecar too.
  const stops = [
    { strategy: "sentinel", signal: "TERM" },
    { strategy: "pkill", signal: "TERM" },
    { strategy: "watch", signal: "USR1" },
    { strategy: "native", signal: "USR1" },
  ];

  test.for(stops)("when the work is over before it has set its handler, under $strategy", async (stop, { s }) => {
    const containers = [shell("p", "true"), shell("s", `sleep 1; trap 'echo FLUSHED; exit 0' ${stop.signal}; ${idle}`)];
    await expectRun(s, { tandem: { ...tandem, ...stop }, containers }, "s", "FLUSHED");
  });

  // Such a period overflows in the kubelet too, which then kills any native sidecar at once.
  test.for(stops.slice(0, -1))("with a grace period of centuries, under $strategy", async (stop, { s }) => {
    const flushes = `trap 'sleep 2; echo FLUSHED; exit 0' ${stop.signal}; ${idle}`;
    const pod = { terminationGracePeriodSeconds: 9_999_999_999 };
    const containers = [shell("p", "sleep 3"), shell("s", flushes)];
    await expectRun(s, { tandem: { ...tandem, ...stop }, pod, containers }, "s", "FLUSHED");
  });
});
