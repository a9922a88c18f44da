import { describe, expect } from "vitest";
import { containerOf, statusOf } from "../../hack/lib/pods.ts";
import * as make from "../../hack/lib/workloads.ts";
import {
  answersTerm,
  awaits,
  commandless,
  countAttempt,
  idle,
  ignoresTerm,
  listens,
  reaches,
  shell,
} from "../../hack/lib/workloads.ts";
import { installInjector } from "./injector.ts";
import { keep, test } from "./scenario.ts";

const tandem = { primary: "p" };
const proxy = `trap 'exit 0' TERM USR1; ${listens(8000)} ${idle}`;
const probed = { readinessProbe: { tcpSocket: { port: 8000 }, periodSeconds: 1 } };
const exec = (script: string) => ({ exec: { command: ["sh", "-c", script] } });
const primaries = [
  ["a wrapped primary", shell],
  ["a primary with no command", commandless],
] as const;
const mark = (text: string) => `echo ${text} >> /shared/marks`;
const lastExit = (pod, name: string) => statusOf(pod, name)?.state?.terminated;
/** Reports the marks as its termination message, which outlasts a deleted pod's logs. */
const drains = `trap 'sleep 1; ${mark("drained")}; cat /shared/marks > /dev/termination-log; exit 0' USR1; trap 'exit 1' TERM; touch /shared/up; ${idle}`;

describe.concurrent("a native sidecar's graceful stop", () => {
  test.for(primaries)("has the delay, its own hook and the signal in turn, after %s", async ([, primary], { s }) => {
    const timer = `(until grep -qs p-end /shared/marks; do sleep 0.1; done; sleep 2; ${mark("delay")}) &`;
    const containers = [
      primary("p", `${awaits("up")}; ${mark("p-end")}`),
      commandless("s", `${timer} ${drains}`, { lifecycle: { preStop: exec(mark("hook")) } }),
    ];
    const { condition, pod } = await s.run({ tandem: { ...tandem, delay: "6s", signal: "USR1" }, containers });
    expect([condition, lastExit(pod, "s")?.message]).toEqual(["Complete", "p-end\ndelay\nhook\ndrained\n"]);
    expect(await s.warnings()).toEqual([]);
  });

  test.for(primaries)("waits for %s when the pod is deleted", async ([, primary], { s }) => {
    const p = primary("p", `trap 'sleep 5; ${mark("p-end")}; exit 143' TERM; ${awaits("up")}; echo working; ${idle}`);
    const job = make.job({ tandem: { ...tandem, signal: "USR1" }, containers: [p, commandless("s", drains)] });
    Object.assign(job.spec.template.metadata ?? {}, { finalizers: [keep] });
    await s.create(job);
    await s.logged("p", "working");
    await s.kubectl(["delete", "job", "job", "--wait=false"]);
    expect(lastExit(await s.podWhere("the end", (pod) => lastExit(pod, "s")), "s")?.message).toBe("p-end\ndrained\n");
  });

  test("has the quit request", async ({ s }) => {
    const server = `process.on("SIGTERM", () => process.exit(1));
      require("http").createServer(({ url }, response) => response.end(() => url === "/quit" && process.exit(0))).listen(8000, "127.0.0.1")`;
    const options = {
      strategy: "native",
      "quit/s": "http://localhost:8000/quit",
      "ready/s": "http://localhost:8000/up",
    };
    const { pod } = await s.run({
      tandem: { ...tandem, ...options },
      containers: [shell("p", "true"), make.node("s", server)],
    });
    expect(lastExit(pod, "s")?.exitCode).toBe(0);
  });

  test.for([
    ["its grace is shorter than the pod's", { grace: "2s" }, 3600, "2s"],
    ["it asks for nothing", {}, 3, "3s"],
  ] as const)("ends in SIGKILL when %s", async ([, options, terminationGracePeriodSeconds, time], { s }) => {
    const { condition, pod } = await s.run({
      tandem: { ...tandem, ...options },
      // Only in a shared process namespace can the agent kill the main process.
      pod: { terminationGracePeriodSeconds, shareProcessNamespace: "grace" in options },
      containers: [shell("p", awaits("up")), commandless("s", `trap '' TERM; touch /shared/up; ${ignoresTerm}`)],
    });
    expect([condition, lastExit(pod, "s")?.exitCode]).toEqual(["Complete", 137]);
    expect(await s.event("SidecarKilled")).toContain(`s did not stop within ${time}`);
  });

  test.for([0, 2])(
    "may take longer than the pod's grace period of %i s",
    async (terminationGracePeriodSeconds, { s }) => {
      const { pod } = await s.run({
        tandem: { ...tandem, grace: "30s" },
        pod: { terminationGracePeriodSeconds },
        containers: [
          shell("p", awaits("up")),
          commandless("s", `trap 'sleep 7; exit 0' TERM; touch /shared/up; ${idle}`),
        ],
      });
      expect(lastExit(pod, "s")?.exitCode).toBe(0);
    },
  );

  test.for([
    ["no option", {}, []],
    ["grace", { grace: "15s" }, ["InvalidConfig"]],
    ["signal", { signal: "TERM" }, ["InvalidConfig"]],
  ] as const)(
    "with %s, at a grace period of 0, the primary's preStop hook is skipped as it is without tandem",
    async ([, options, warnings], { s }) => {
      const hangsOnce = `[ -e /shared/hung ] || { touch /shared/hung; ${answersTerm(143)}; }`;
      const primary = commandless(
        "p",
        `${hangsOnce}; touch /shared/alive; [ -e /shared/hooked ] && echo ran || echo skipped`,
        {
          livenessProbe: {
            ...exec("test -e /shared/alive || test ! -e /shared/hung"),
            periodSeconds: 1,
            failureThreshold: 3,
            timeoutSeconds: 10,
          },
          lifecycle: { preStop: exec("touch /shared/hooked") },
        },
      );
      const { condition, log } = await s.run({
        tandem: { ...tandem, ...options },
        pod: { terminationGracePeriodSeconds: 0 },
        containers: [primary, commandless("s", answersTerm(0))],
        policy: "OnFailure",
        job: { backoffLimit: 3 },
      });
      expect([condition, await log("p")]).toEqual(["Complete", "skipped\n"]);
      expect((await s.warnings()).filter((reason) => reason === "InvalidConfig")).toEqual(warnings);
    },
  );

  test("falls back to the image's stop signal when PID 1 has no handler for the chosen one", async ({ s }) => {
    const containers = [shell("p", "sleep 1"), commandless("s", answersTerm(0))];
    const { pod } = await s.run({ tandem: { ...tandem, signal: "WINCH" }, containers });
    expect(lastExit(pod, "s")?.exitCode).toBe(0);
  });
});

describe.concurrent("the order of sidecars", () => {
  const collector = `${reaches(8000)} && echo connected; trap 'sleep 4; ${reaches(8000)} && echo flushed; exit 0' TERM; touch /shared/up; ${idle}`;

  test.for([
    ["both are sentinels", shell, shell, {}],
    ["the last one is stopped by pkill", shell, shell, { "strategy/last": "pkill" }],
    ["the last one is native and has a signal", shell, commandless, { "signal/last": "USR1" }],
    ["both are native, and the last one has a signal", commandless, commandless, { "signal/last": "USR1" }],
  ] as const)("stop-last starts first and stops last when %s", async ([, first, last, options], { s }) => {
    const { condition, log } = await s.run({
      tandem: { ...tandem, "stop-last": "last", ...options },
      containers: [shell("p", awaits("up")), first("collector", collector), last("last", `sleep 3; ${proxy}`, probed)],
    });
    expect([condition, await log("collector")]).toEqual(["Complete", expect.stringMatching(/connected[^]*flushed/)]);
    expect(await s.warnings()).toEqual([]);
  });

  test("stop-last outlasts a sidecar whose stop begins late, behind its own postStart hook", async ({ s }) => {
    const slow = { lifecycle: { postStart: exec(`touch /shared/hooked; ${awaits("p-end")}; sleep 20`) } };
    // The hook runs once the sidecar's agent has its record, which is what puts the sidecar in the order.
    const p = shell(
      "p",
      `${awaits("hooked")}; ${awaits("up")}; until ${reaches(8000)}; do sleep 0.2; done; touch /shared/p-end`,
    );
    const { condition, log } = await s.run({
      tandem: { ...tandem, "stop-last": "last", "strategy/collector": "pkill", "grace/collector": "10s" },
      containers: [p, shell("last", proxy), shell("collector", collector, slow)],
    });
    expect([condition, await log("collector")]).toEqual(["Complete", expect.stringContaining("flushed")]);
  });

  test("sentinels keep their order through a retry, and match the primary's code", async ({ s }) => {
    const flushes = `trap 'sleep 2; ${reaches(8000)} && ${mark("flushed")}; exit 0' TERM; touch /shared/up; ${idle}`;
    const p = shell("p", `${countAttempt}; ${awaits("up")}; rm /shared/up; [ $n -gt 1 ] || exit 7; cat /shared/marks`);
    const exits = s.followExits("last");
    const { restarts, log } = await s.run({
      tandem: { ...tandem, "stop-last": "last" },
      policy: "OnFailure",
      job: { backoffLimit: 2 },
      containers: [p, shell("collector", flushes), shell("last", proxy, probed)],
    });
    expect([restarts, await log("p")]).toEqual([{ p: 1, collector: 1, last: 1 }, "attempt 2\nflushed\n"]);
    expect(await exits(2)).toEqual([7, 0]);
  });

  test("an injected sidecar can be up before the init containers", async ({ s, onTestFinished }) => {
    onTestFinished(await installInjector(s, commandless("mesh", `sleep 3; ${proxy}`)));
    const { condition, pod } = await s.run({
      tandem: { ...tandem, "before-init": "mesh", "ready/mesh": "8000" },
      pod: { initContainers: [shell("migrate", reaches(8000))] },
      containers: [commandless("p", reaches(8000)), shell("s", answersTerm(0))],
    });
    expect([condition, containerOf(pod, "mesh")?.restartPolicy]).toEqual(["Complete", "Always"]);
    expect(await s.warnings()).toEqual([]);
  });

  test("the init containers run after start-timeout, in a restricted namespace with a quota", async ({ s }) => {
    await s.kubectl(["label", "namespace", s.namespace, "pod-security.kubernetes.io/enforce=restricted"]);
    await s.kubectl(["create", "quota", "exact", "--hard=limits.memory=128Mi"]);
    const strict = { securityContext: make.lockedDown(1000), resources: { limits: { memory: "64Mi" } } };
    const { condition } = await s.run({
      tandem: { ...tandem, "before-init": "s", "ready/s": "8000", "start-timeout": "2s" },
      pod: { initContainers: [shell("migrate", "true", strict)] },
      containers: [shell("p", "true", strict), shell("s", answersTerm(0), strict)],
    });
    expect(condition).toBe("Complete");
    expect(await s.event("SidecarNotReady")).toContain("The init containers and the primary started after");
  });

  test.for([
    [{ "ready/s": "http://example.com/up" }, 1, "is not on loopback. Use localhost"],
    [{ "before-init": "p" }, 1, "which is a primary"],
    [{ "before-init": "s", strategy: "sentinel" }, 0, "Use auto or native for it"],
  ] as const)("kubectl apply names the fix for %j", async ([options, code, fix], { s }) => {
    const shape = {
      tandem: { ...tandem, ...options },
      job: { suspend: true },
      containers: [shell("p", "true"), shell("s", idle)],
    };
    expect(await s.apply(make.job(shape))).toMatchObject({ code, stderr: expect.stringContaining(fix) });
  });

  test("SidecarFailed in a Never pod says what would restart the sidecar", async ({ s }) => {
    await s.create(make.job({ tandem, containers: [shell("p", "sleep 5"), shell("s", "exit 3")] }));
    expect(await s.event("SidecarFailed")).toContain("strategy: native");
  });
});
