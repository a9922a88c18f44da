import { once } from "node:events";
import net, { type AddressInfo } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect } from "vitest";
import { canRunAgent } from "./build.ts";
import { answersTerm, container, type Sandbox, stays, test } from "./sandbox.ts";

const never = { exec: ["false"] };

function planWith(box: Sandbox, probe: object | undefined, more: object = {}): void {
  box.plan({ policy: "OnFailure" });
  box.amend((plan) => Object.assign(plan, more).sidecars.forEach((s) => Object.assign(s, { probe })));
}

describe.runIf(canRunAgent).concurrent("the checks of a sidecar's start", () => {
  test("all of a list have to pass, and a passive one makes no connection", async ({ box, onTestFinished }) => {
    let connections = 0;
    const server = net.createServer(() => connections++);
    onTestFinished(() => void server.close());
    await once(server.listen(0, "127.0.0.1"), "listening");
    const { port } = server.address() as AddressInfo;
    planWith(box, { all: [{ tcp: { host: "localhost", port }, passive: true }, { path: box.path("socket") }] });
    box.run("s", `sleep 1; touch socket; ${answersTerm(0)}`);
    expect([await box.run("p", "test -e socket").done(), connections]).toEqual([
      { code: 0, stdout: "", stderr: "" },
      0,
    ]);
  });

  test("a passive check of a port that nothing listens on fails", async ({ box }) => {
    planWith(box, { tcp: { host: "127.0.0.1", port: 1 }, passive: true }, { startTimeoutMs: 500 });
    box.run("s", answersTerm(0));
    expect((await box.run("p", "true").done()).stderr).toContain("s is not ready");
  });

  test("a probe is not run before its initial delay", async ({ box }) => {
    planWith(box, { exec: ["sh", "-c", "date +%s%3N >> probed"], initialDelayMs: 1500 });
    const began = Date.now();
    box.run("s", answersTerm(0));
    await box.run("p", "true").code;
    expect(Number(box.read("probed")) - began).toBeGreaterThanOrEqual(1500);
  });

  test("a sidecar that was ready only after one wait is ready for the next", async ({ box }) => {
    box.plan({ policy: "OnFailure", tandem: { "on-retry": "keep", "start-timeout": "3s" } });
    box.amend((plan) => (plan.sidecars[0].probe = { path: box.path("ready") }));
    box.run("s", answersTerm(0));
    expect((await box.run("p", "touch ready; exit 1").done()).stderr).toContain("s is not ready");
    expect(await box.run("p", "true").done()).toEqual({ code: 0, stdout: "", stderr: "" });
  });

  test.for([["wait primary"], ["post-start wait:primary"]])(
    "`%s` waits for a native sidecar",
    async ([words], { box }) => {
      const initWaits = [{ stage: "primary", sidecars: ["s"] }];
      planWith(box, { tcp: { host: "127.0.0.1", port: 1 }, passive: true }, { startTimeoutMs: 300, initWaits });
      box.amend((plan) => (plan.sidecars[0].strategy = "native"));
      expect(await box.spawn([box.agent, ...words.split(" ")]).done()).toMatchObject({
        code: 0,
        stderr: expect.stringContaining("s is not ready"),
      });
    },
  );

  test("a HUP does not end a primary that waits", async ({ box }) => {
    box.plan();
    const primary = box.run("p", "echo worked");
    await box.appears("state/primary.p");
    primary.child.kill("SIGHUP");
    await sleep(200);
    box.run("s", answersTerm(0));
    expect(await primary.done()).toMatchObject({ code: 0, stdout: "worked\n" });
  });

  test("a plan of revision 2 ends the wait at its smallest limit", async ({ box }) => {
    const waitLimits = [3_600_000, 300].map((afterMs, index) => ({ name: "ps"[index], afterMs, probes: [] }));
    planWith(box, never, { startTimeoutMs: 3_600_000, waitLimits });
    box.run("s", answersTerm(0));
    expect([await box.run("p", "true").code, box.read("message.p")]).toEqual([0, expect.stringContaining("probe:s")]);
  });

  test("under fail, the command does not run without a sidecar that never ran", async ({ box }) => {
    box.plan({ tandem: { "on-sidecar-failure": "fail", "start-timeout": "200ms" } });
    expect(await box.run("p", "echo worked").done()).toMatchObject({ code: 1, stdout: "" });
  });
});

describe.runIf(canRunAgent).concurrent("the start deadline", () => {
  const deadline = { startDeadlineMs: 1000, waitsUntilDeadline: true, startTimeoutMs: 100 };

  test("refuses the work in this attempt and the next, although the sidecar is up by then", async ({ box }) => {
    planWith(box, { path: box.path("ready") }, deadline);
    box.amend((plan) => (plan.sidecars[0].onRetry = "keep"));
    box.run("s", answersTerm(0));
    expect(await box.run("p", "echo worked").done()).toMatchObject({ code: 1, stdout: "" });
    expect(box.read("message.p")).toMatch(/^tandem: not-ready by=p attempt=1 after=\d+ why=deadline for=s$/);
    box.write("ready");
    box.write("pod/relay", JSON.stringify({ codes: {}, startBy: Date.now() + 60_000 }));
    expect(await box.run("p", "echo worked").done()).toMatchObject({ code: 1, stdout: "" });
  });

  test("is the relayed one, and holds with no sidecar", async ({ box }) => {
    planWith(box, undefined, { ...deadline, startDeadlineMs: 3_600_000, sidecars: [] });
    box.write("pod/relay", JSON.stringify({ codes: {}, startBy: Date.now() - 1 }));
    expect([await box.run("p", "true").code, box.read("message.p")]).toEqual([1, expect.stringMatching(/ for=-$/)]);
  });

  test("does not touch a retry", async ({ box }) => {
    planWith(box, undefined, { ...deadline, sidecars: [] });
    expect([await box.run("p", "sleep 1.2; exit 7").code, await box.run("p", "true").code]).toEqual([7, 0]);
  });

  test("refuses at once for a sidecar that has ended for good", async ({ box }) => {
    box.plan({ containers: [container("p"), container("s", { readinessProbe: { exec: { command: ["false"] } } })] });
    box.amend((plan) => Object.assign(plan, deadline, { startDeadlineMs: 3_600_000 }));
    box.run("s", "exit 3");
    expect(await box.run("p", stays).code).toBe(1);
  });
});
