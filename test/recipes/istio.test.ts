import fs from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect } from "vitest";
import { parse } from "yaml";
import { ensureHelm } from "../../hack/cluster/toolchain.ts";
import { addBusybox, put } from "../../hack/lib/images.ts";
import { run as execute } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { allContainers } from "../../src/api/objects.ts";
import { registerWebhook, serveWebhook } from "../cluster/injector.ts";
import { test } from "../cluster/scenario.ts";
import { underTest } from "../support/sidecar-recipes.ts";
import { Backend } from "./backend.ts";
import { goProgram, loadBareImage, loadImage, sourceOf } from "./programs.ts";
import { expectEnd, firstRequest, following, jobWith, runsWith } from "./runs.ts";

/** Istio's own webhook, with the templates and defaults of its chart. Envoy is no Go module, so the proxy is a script. */

const recipe = underTest("Istio", "injector");
const injectorImage = "istio-injector:source";
const backend = new Backend();
const clientConfigs = new Map<boolean, object>();

const throughMesh = "wget -qO- http://127.0.0.1:15021/healthz/ready";

/** It answers the commands that the template gives. The proxy starts late, and stops at once. */
const pilotAgent = `#!/bin/sh
case $1 in
  istio-iptables|request) ;;
  wait) until ${throughMesh}; do sleep 0.2; done ;;
  proxy) trap 'exit 0' TERM; sleep 2; httpd -f -p 15021 -h /status & ${make.idle} ;;
  *) exit 64 ;;
esac`;

async function chartConfig(): Promise<Record<string, string>> {
  const module = await execute(["go", "mod", "download", "-json", "istio.io/istio"], { cwd: sourceOf("istio") });
  const chart = join(JSON.parse(module).Dir, "manifests/charts/istio-control/istio-discovery");
  const values = "global.hub=tandem.test,global.tag=script,global.proxy.resources.requests.cpu=10m";
  const only = "--show-only=templates/istiod-injector-configmap.yaml";
  return parse(await execute([await ensureHelm(), "template", chart, "--set", values, only])).data;
}

beforeAll(async () => {
  await loadBareImage(injectorImage, await goProgram("istio", "about 5 minutes"), "/injector", "1337");
  await loadImage("tandem.test/proxyv2:script", { Entrypoint: ["/bin/pilot-agent"] }, async (folder) => {
    await addBusybox(folder);
    fs.writeFileSync(put(folder, "/bin/pilot-agent"), pilotAgent, { mode: 0o755 });
    fs.writeFileSync(put(folder, "/status/healthz/ready"), "");
  });
  const [config] = await Promise.all([chartConfig(), backend.open()]);
  for (const native of [false, true]) {
    const name = `istiod-${native}`;
    const clientConfig = await serveWebhook(backend, name, async (tls) => {
      await backend.create({ kind: "ConfigMap", metadata: { name }, data: { ...config, ...tls } });
      const env = [
        { name: "ENABLE_NATIVE_SIDECARS", value: String(native) },
        { name: "GCE_METADATA_HOST", value: "127.0.0.1:1" },
      ];
      const volumeMounts = [{ name, mountPath: "/config" }];
      const containers = [{ name, image: injectorImage, env, volumeMounts }];
      return { containers, pod: { volumes: [{ name, configMap: { name } }] } };
    });
    clientConfigs.set(native, clientConfig);
  }
});
afterAll(() => backend.close());

const holds = { "proxy.istio.io/config": "holdApplicationUntilProxyStarts: true" };
const shapes = [
  { shape: "a regular proxy", native: false, reinvocationPolicy: "Never" },
  { shape: "a proxy that holds the application", native: false, reinvocationPolicy: "Never", asks: holds },
  { shape: "a regular proxy, and is called again", native: false, reinvocationPolicy: "IfNeeded" },
  { shape: "a native proxy", native: true, reinvocationPolicy: "Never" },
  { shape: "a native proxy, and is called again", native: true, reinvocationPolicy: "IfNeeded" },
] as const;

describe.concurrent("Istio's injector", () => {
  test.for(runsWith([...shapes]))(
    "adds $shape, which outlasts a shipper, under $strategy, after exit $code",
    async (run, { s, onTestFinished }) => {
      const hook = { name: "istio-sidecar-injector", reinvocationPolicy: run.reinvocationPolicy };
      onTestFinished(await registerWebhook(s, hook, clientConfigs.get(run.native) ?? {}, "sidecar.istio.io/status"));
      await s.create({ kind: "ConfigMap", metadata: { name: "istio-ca-root-cert" } });
      const flush = `sleep 1; ${throughMesh} && wget -qO- --post-data ${s.namespace} http://${backend.address}`;
      const containers = [
        make.shell("main", `${firstRequest(run, throughMesh)}; ${make.awaits("up")}; exit ${run.code}`),
        make.shell("shipper", `trap '${flush}; exit 0' TERM; touch /shared/up; ${make.idle}`),
      ];
      await s.create(jobWith({ ...following(recipe, run), ...("asks" in run && run.asks) }, { containers }));
      const { pod } = await expectEnd(s, run);
      expect(await backend.count(s.namespace)).toBe(1);
      const ofIstio = allContainers(pod.spec).filter(({ name }) => name.startsWith("istio-"));
      expect(ofIstio.map(({ name, restartPolicy }) => [name, restartPolicy])).toEqual([
        ["istio-init", undefined],
        ["istio-proxy", run.native || run.strategy === "auto" ? "Always" : undefined],
      ]);
    },
  );
});
