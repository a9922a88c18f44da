import { describe, expect } from "vitest";
import { statusOf } from "../../hack/lib/pods.ts";
import { until } from "../../hack/lib/process.ts";
import { answersTerm, job, listens, reaches, shell } from "../../hack/lib/workloads.ts";
import { enforce } from "./admission-policy.ts";
import { lateImage } from "./late-image.ts";
import { exec, expectWorkDone, work } from "./parts.ts";
import { type Scenario, test } from "./scenario.ts";

const defaultStartTimeoutMs = 60_000;
const notesProxy = `${reaches(8000)} 2>/dev/null && now=UP || now=DOWN; [ $now = "$was" ] || echo $now; was=$now`;
const p = shell("p", `was=DOWN; until [ -e /shared/finish ]; do ${notesProxy}; sleep 0.5; done; ${work}`);

/** The sidecar's image arrives and the primary reaches it, while the status still shows the failed pull. */
async function startUnseen(s: Scenario, onTestFinished, strategy: string, answer = 0) {
  const { image, deliver } = await lateImage(s, onTestFinished, `${listens(8000)} ${answersTerm(answer)}`);
  const tandem = { primary: "p", strategy };
  await s.create(job({ tandem, containers: [p, { name: "s", image, readinessProbe: exec("true") }] }));
  const showsFault = (pod) => /ErrImage|BackOff/.test(statusOf(pod, "s")?.state.waiting?.reason ?? "");
  const pod = await s.podWhere("the failed pull", showsFault);
  const timeoutAt = Date.now() + defaultStartTimeoutMs;
  const letKubeletReport = await enforce(s, onTestFinished, ["pods/status"], "false");
  await deliver();
  const logs = (text: string) => until(text, async () => (await s.log(pod, "p")).includes(text), 180_000);
  await logs("UP\n");
  return { pod, timeoutAt, letKubeletReport, logs };
}

describe.concurrent("a sidecar that comes up before its node has reported that", () => {
  test.for([0, 143])(
    "gives way to the stand-in with %i if it was made native, comes back, and is reported",
    async (answer, { s, onTestFinished }) => {
      const { pod, letKubeletReport, logs } = await startUnseen(s, onTestFinished, "native", answer);
      await logs("UP\nDOWN\n");
      await letKubeletReport();
      await logs("UP\nDOWN\nUP\n");
      await s.mark(pod, "p", "finish");
      await expectWorkDone(s);
      expect(await s.event("SidecarRestarted")).toMatch(/^s was running when tandem replaced its image.*: watch/);
      expect((await s.warnings()).toSorted()).toEqual(["SidecarRescued", "SidecarRestarted"]);
    },
  );

  test("is left alone under watch", async ({ s, onTestFinished }) => {
    const { pod, timeoutAt, letKubeletReport } = await startUnseen(s, onTestFinished, "watch");
    await until("start-timeout to pass", () => Date.now() > timeoutAt + 10_000, 180_000);
    await letKubeletReport();
    await s.mark(pod, "p", "finish");
    const { log } = await expectWorkDone(s);
    expect(await log("p")).toBe("UP\nWORK DONE\n");
    expect(await s.warnings()).toEqual([]);
  });
});
