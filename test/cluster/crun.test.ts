import { beforeAll, describe, expect } from "vitest";
import { inCluster } from "../../hack/cluster/namespaces.ts";
import { statusOf } from "../../hack/lib/pods.ts";
import { run } from "../../hack/lib/process.ts";
import { answersTerm, awaits, countAttempt, job, shell } from "../../hack/lib/workloads.ts";
import { ensureRuntimeClass } from "./runtime-class.ts";
import { test } from "./scenario.ts";

const pod = { runtimeClassName: "crun" };
const sidecar = shell("s", `trap 'echo got TERM; exit 0' TERM; touch /shared/up; ${awaits("never")}`);

beforeAll(() => ensureRuntimeClass("crun"));

describe.concurrent("under crun", () => {
  test("auto wraps the sidecar, and it is crun that runs it", async ({ s }) => {
    const containers = [shell("p", awaits("go")), shell("s", answersTerm(3))];
    await s.create(job({ tandem: { sidecars: "s" }, containers, pod }));
    const running = await s.logged("s", "up");
    const id = statusOf(running, "s").containerID.replace("containerd://", "");
    // crun cannot read the state that runc keeps in the same place.
    const state = await run(inCluster(["crun", "--root=/run/containerd/runc/k8s.io", "state", id]));
    expect(JSON.parse(state).status).toBe("running");
    await s.mark(running, "s", "go");
    expect(await s.ended()).toMatchObject({ condition: "Complete", codes: { p: 0, s: 0 } });
    expect(await s.event("SidecarsManaged")).toContain("s by sentinel");
  });

  describe.for(["sentinel", "pkill", "native", "watch"])("%s", (strategy) => {
    test.for([
      [0, "Complete"],
      [7, "Failed"],
    ] as const)("a primary's %i stops the sidecar, and the Job is %s", async ([code, outcome], { s }) => {
      const containers = [shell("p", `${awaits("up")}; exit ${code}`), sidecar];
      const { condition, codes, log } = await s.run({ tandem: { sidecars: "s", strategy }, containers, pod });
      expect([condition, codes.p]).toEqual([outcome, code]);
      expect(await s.event("SidecarsManaged")).toContain(strategy);
      // pkill answers a failure with KILL, and under watch the sidecar's log may go with its container.
      if (strategy === "pkill" && code !== 0) expect(codes.s).toBe(137);
      else if (strategy !== "watch") expect(await log("s")).toContain("got TERM");
    });
  });

  test.for(["sentinel", "pkill"])("the sidecar restarts with a retry (%s)", async (strategy, { s }) => {
    const { condition, restarts } = await s.run({
      tandem: { sidecars: "s", strategy },
      policy: "OnFailure",
      job: { backoffLimit: 2 },
      containers: [shell("p", `${countAttempt}; ${awaits("up")}; rm /shared/up; [ $n -gt 1 ]`), sidecar],
      pod,
    });
    expect([condition, restarts]).toEqual(["Complete", { p: 1, s: 1 }]);
  });
});
