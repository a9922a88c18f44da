import { expect } from "vitest";
import { startOperator, stopOperator } from "../../hack/cluster/api.ts";
import { statusOf } from "../../hack/lib/pods.ts";
import { until } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { awaits, commandless, shell } from "../../hack/lib/workloads.ts";
import { failedAnnotation, rescueAnnotation } from "../../src/names.ts";
import { enforce } from "./admission-policy.ts";
import { lateImage } from "./late-image.ts";
import { exec, expectWorkDone, missingSecret, proxy, retries, unpullable, work } from "./parts.ts";
import { test } from "./scenario.ts";

const patience = "30s";
const p = shell("p", `echo WORK BEGUN; ${awaits("finish")}; ${work}`);

// As in an outage of the API server, the pods go on, and the operator is back before the kubelet has reported that.
test("work that began while the control plane was away is left alone", async ({ s, onTestFinished }) => {
  const { image, deliver } = await lateImage(s, onTestFinished, proxy);
  const waits = { primary: "p", "start-timeout": patience };
  const shapes: Record<string, make.Shape> = {
    deadline: {
      tandem: { "start-deadline": patience },
      pod: { initContainers: [shell("s", "true", missingSecret)] },
      containers: [p],
    },
    held: { tandem: waits, ...retries(2), containers: [p, commandless("s", proxy, missingSecret)] },
    fatal: {
      tandem: { ...waits, "on-sidecar-failure": "fail" },
      containers: [p, commandless("s", proxy, missingSecret)],
    },
    "stand-in": { tandem: waits, containers: [p, { name: "s", image, readinessProbe: exec("true") }] },
  };
  const names = Object.keys(shapes);
  const stuck = { tandem: { "start-deadline": patience }, containers: [{ ...p, ...unpullable }] };
  for (const [name, shape] of Object.entries({ ...shapes, stuck })) await s.create(make.job({ name, ...shape }));
  const showsFault = (pod) => /Error|ErrImage|BackOff/.test(statusOf(pod, "s")?.state.waiting?.reason ?? "");
  const pods = await Promise.all(names.map((name) => s.podWhere(`the fault of ${name}`, showsFault, name)));

  onTestFinished(startOperator);
  const [, letKubeletReport] = await Promise.all([
    stopOperator(),
    enforce(s, onTestFinished, ["pods/status"], "false"),
  ]);
  await Promise.all([s.create({ apiVersion: "v1", kind: "Secret", metadata: { name: "absent" } }), deliver()]);
  for (const pod of pods) await until("the work", async () => (await s.log(pod, "p")).includes("WORK BEGUN"));
  const lastStart = Math.max(...pods.map(({ status }) => Date.parse(status.startTime)));
  await until("every limit to pass", () => Date.now() > lastStart + 40_000);
  await startOperator();
  // Its event shows that the operator leads, and has looked at the pods.
  await s.create(make.job({ name: "probe", ...stuck, pod: { schedulerName: "nobody" } }));
  await until("the operator to act", async () =>
    (await s.events("Job")).some((e) => e.involvedObject.name === "probe"),
  );
  await letKubeletReport();

  expect((await s.ended("stuck")).condition).toBe("Failed");
  const touched = (await s.list("pods")).filter(
    ({ metadata: { annotations } }) => annotations[failedAnnotation] ?? annotations[rescueAnnotation],
  );
  expect(touched.map(({ metadata }) => metadata.labels["job-name"])).toEqual(["stuck"]);
  for (const pod of pods) await s.mark(pod, "p", "finish");
  for (const name of names) expect(statusOf((await expectWorkDone(s, name)).pod, "s")?.restartCount).toBe(0);
});
