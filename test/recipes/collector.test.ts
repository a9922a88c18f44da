import { afterAll, beforeAll, describe, expect } from "vitest";
import * as make from "../../hack/lib/workloads.ts";
import { installWebhook, type MockWebhook } from "../cluster/injector.ts";
import { test } from "../cluster/scenario.ts";
import { underTest } from "../support/sidecar-recipes.ts";
import { Backend } from "./backend.ts";
import { goProgram, loadBareImage } from "./programs.ts";
import { expectEnd, firstRequest, following, jobWith, runsWith } from "./runs.ts";

const recipe = underTest("OpenTelemetry Collector");
const name = "otc-container";
const image = "opentelemetry-collector:source";
const backend = new Backend();

beforeAll(async () => {
  await loadBareImage(image, await goProgram("collector", "about 5 minutes"), "/otelcol", "10001");
  await backend.open();
});
afterAll(() => backend.close());

/** The batch is held for an hour, so only a clean stop sends it. */
const config = () => ({
  receivers: { otlp: { protocols: { http: { endpoint: "127.0.0.1:4318" } } } },
  processors: { batch: { timeout: "1h" } },
  exporters: { otlp_http: { endpoint: `http://${backend.address}`, encoding: "json", compression: "none" } },
  service: {
    telemetry: { metrics: { level: "none" } },
    pipelines: { logs: { receivers: ["otlp"], processors: ["batch"], exporters: ["otlp_http"] } },
  },
});

/** A model of the operator's webhook. It gives the Collector only arguments, and puts it last in its list. */
const injector = (form: string): MockWebhook => ({
  name: "opentelemetry-operator-mutation",
  reinvocationPolicy: "Never",
  argument: {
    name,
    image,
    args: ["--config=env:OTEL_CONFIG"],
    env: [{ name: "OTEL_CONFIG", value: JSON.stringify(config()) }],
    ...(form === "native" && { restartPolicy: "Always" }),
  },
  mutate: ({ spec }, collector) => {
    const list = collector.restartPolicy ? "initContainers" : "containers";
    spec[list] = [...(spec[list] ?? []), collector];
  },
});

describe.concurrent(recipe.title, () => {
  test.for(runsWith([{ form: "regular" }, { form: "native" }]))(
    "injected as $form, sends its last batch, under $strategy, after exit $code",
    async (run, { s, onTestFinished }) => {
      onTestFinished(await installWebhook(s, injector(run.form)));
      const logs = { resourceLogs: [{ scopeLogs: [{ logRecords: [{ body: { stringValue: s.namespace } }] }] }] };
      const send = `wget -qO- --header Content-Type:application/json --post-data '${JSON.stringify(logs)}' http://127.0.0.1:4318/v1/logs`;
      const main = make.shell("main", `${firstRequest(run, send)}; exit ${run.code}`);
      await s.create(jobWith(following(recipe, run, name, "4318"), { containers: [main] }));
      await expectEnd(s, run);
      expect(await backend.count(s.namespace)).toBe(1);
    },
  );
});
