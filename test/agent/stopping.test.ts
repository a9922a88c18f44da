import { describe, expect } from "vitest";
import { canRunAgent, emulated } from "./build.ts";
import { answersTerm, container, stays, test, waitsFor } from "./sandbox.ts";

describe.runIf(canRunAgent).concurrent("a primary that answers a stop with 0", () => {
  test("runs again, with its sidecar, although its hook did not run", async ({ box }) => {
    box.plan({ policy: "OnFailure" });
    const [first, sidecar] = [box.run("p", answersTerm(0)), box.run("s", stays)];
    await box.appears("up");
    first.child.kill("SIGTERM");
    expect(await first.code).toBe(0);
    expect((await box.run("p", `kill -0 ${sidecar.child.pid} && echo worked`).done()).stdout).toBe("worked\n");
  });

  test.for<[string, (plan: any) => unknown]>([
    ["is under watch", (plan) => (plan.sidecars[0].forWatch = true)],
    ["has no grace period", (plan) => (plan.podGraceMs = 0)],
  ])("ends with 143 if the sentinel %s, since no hook would show its stop", async ([, change], { box }) => {
    box.plan({ policy: "OnFailure" });
    box.amend(change);
    box.run("s", stays);
    await box.appears("state/sidecar.s");
    const primary = box.run("p", answersTerm(0));
    await box.appears("up");
    primary.child.kill("SIGTERM");
    expect(await primary.code).toBe(143);
  });

  test.for([
    ["OnFailure", true, 143],
    ["OnFailure", false, 0],
    ["Never", true, 0],
  ] as const)(
    "of the pod, under %s, with added init containers %s, ends with %i",
    async ([policy, adds, code], { box }) => {
      box.plan({ policy });
      box.amend((plan) => (plan.addsInitContainers = adds));
      const [primary, sidecar] = [box.run("p", answersTerm(0)), box.run("s", stays)];
      await box.appears("up");
      await box.spawn([box.agent, "pre-stop", "p"]).code;
      box.spawn([box.agent, "pre-stop", "s"]);
      await box.until("state/sidecar.s", "called");
      primary.child.kill("SIGTERM");
      expect([await primary.code, await sidecar.code]).toEqual([code, code]);
    },
  );
});

describe.runIf(canRunAgent).concurrent("a sentinel's stop", () => {
  test("waits for a sidecar that has only just started to set its handler", async ({ box }) => {
    box.plan();
    const sidecar = box.run("s", `sleep 1; ${answersTerm(0)}`);
    await Promise.all([box.run("p", "true").code, sidecar.code]);
    expect(box.read("marks")).toBe("TERM\n");
  });

  test("takes a grace period of centuries for a long one", async ({ box }) => {
    box.plan();
    box.amend((plan) => (plan.podGraceMs = plan.sidecars[0].graceMs = 9_999_999_999_000));
    const sidecar = box.run("s", `trap 'sleep 0.3; echo flushed; exit' TERM; touch up; ${stays}`);
    await box.run("p", waitsFor("up")).code;
    expect((await sidecar.done()).stdout).toBe("flushed\n");
  });

  test("reports a hook and a quit request that fail", async ({ box }) => {
    box.plan({
      tandem: { "quit/s": "http://127.0.0.1:1/quit" },
      containers: [container("p"), container("s", { lifecycle: { preStop: { exec: { command: ["false"] } } } })],
    });
    await Promise.all([box.run("s", answersTerm(0)).code, box.run("p", waitsFor("up")).code]);
    expect(box.read("message.s")).toBe(
      "tandem: stop-failed hook\ntandem: stop-failed quit\ntandem: stopped own-exit=0",
    );
  });

  test("gives up its delay when the kubelet's grace period turns out shorter than the spec's", async ({ box }) => {
    box.plan({ tandem: { delay: "30m", signal: "USR1" }, pod: { terminationGracePeriodSeconds: 7200 } });
    const sidecar = box.run("s", `trap 'echo drained; exit' USR1; touch up; ${stays}`);
    const primary = box.run("p", `${waitsFor("up")}; touch working; ${stays}`);
    await box.appears("working");
    await box.spawn([box.agent, "pre-stop", "p"]).code;
    box.spawn([box.agent, "pre-stop", "s"]);
    await box.until("state/sidecar.s", "called");
    primary.child.kill("SIGTERM");
    await box.until("state/sidecar.s", "stopBegan");
    sidecar.child.kill("SIGTERM");
    expect((await sidecar.done()).stdout).toBe("drained\n");
  });
});

test.runIf(canRunAgent)("a TERM is passed on through a storm of other signals", async ({ box }) => {
  box.plan({ tandem: { "start-timeout": "0" } });
  // qemu-user lowers these numbers by two, and Go takes none below 35.
  const first = emulated ? 37 : 35;
  const storm = Array.from({ length: 65 - first }, (_, index) => first + index).join(" ");
  const primary = box.run("p", `trap '' ${storm}; ${answersTerm(42)}`);
  await box.appears("up");
  const { pid } = primary.child;
  const round = `for n in ${storm}; do kill -$n ${pid}; done`;
  // Signals that wait for a stopped process all reach it at once.
  await box.spawn([
    "sh",
    "-c",
    `kill -STOP ${pid}; ${round}; ${round}; ${round}; kill -TERM ${pid}; kill -CONT ${pid}; ${round}`,
  ]).code;
  expect(await primary.code).toBe(42);
});
