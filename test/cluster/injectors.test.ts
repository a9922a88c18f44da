import { describe, expect, type TestContext } from "vitest";
import { containerOf } from "../../hack/lib/pods.ts";
import * as make from "../../hack/lib/workloads.ts";
import { commandless, lockedDown, shell } from "../../hack/lib/workloads.ts";
import { allContainers } from "../../src/api/objects.ts";
import { afterTandem, installWebhook, type MockWebhook } from "./injector.ts";
import { arrivesNative, awaitsProxy, exec, expectWorkDone, proxy, tcp, work } from "./parts.ts";
import { type Scenario, test } from "./scenario.ts";

/** Models of real injectors. Each looks for its sidecar only where the real one does. test/recipes runs Istio's own. */

const dapr: MockWebhook = {
  name: "dapr-sidecar-injector",
  reinvocationPolicy: "IfNeeded",
  argument: commandless("daprd", proxy, {
    readinessProbe: tcp(),
    volumeMounts: [{ name: "identity", mountPath: "/identity" }],
  }),
  mutate: ({ spec }, sidecar) => {
    if (spec.containers.some(({ name }) => name === sidecar.name)) return;
    for (const container of spec.containers) container.env ??= [{ name: "DAPR_HTTP_PORT", value: "8000" }];
    if (!spec.volumes.some(({ name }) => name === "identity")) spec.volumes.push({ name: "identity", emptyDir: {} });
    spec.containers.push(sidecar);
  },
};

const datadog: MockWebhook = {
  name: "datadog-webhook",
  reinvocationPolicy: "IfNeeded",
  argument: commandless("datadog-agent-injected", proxy),
  mutate: ({ spec }, sidecar) => {
    if (!spec.containers.some(({ name }) => name === sidecar.name)) spec.containers.push(sidecar);
  },
};

/** With `agent-run-as-same-user`, and `agent-pre-populate` off. */
const vault: MockWebhook = {
  name: "vault-agent-injector-cfg",
  reinvocationPolicy: "Never",
  argument: shell("vault-agent", "", { command: ["/bin/sh", "-ec"], args: [proxy] }),
  mutate: ({ spec }, sidecar) => {
    spec.containers.push({ ...sidecar, securityContext: spec.containers[0].securityContext });
    spec.volumes.push({ name: "vault-secrets", emptyDir: { medium: "Memory" } });
    for (const { volumeMounts } of spec.containers)
      volumeMounts.push({ name: "vault-secrets", mountPath: "/vault/secrets" });
  },
};

/** It puts its proxy first. A regular one holds the others back with a hook, and a native one with a startup probe. */
const linkerd = (form: object): MockWebhook => ({
  name: "linkerd-proxy-injector-webhook-config",
  reinvocationPolicy: "Never",
  argument: {
    init: commandless("linkerd-init", "true"),
    sidecar: commandless("linkerd-proxy", proxy, {
      livenessProbe: tcp({ initialDelaySeconds: 10, periodSeconds: 10 }),
      readinessProbe: tcp(),
      securityContext: lockedDown(2102),
      ...form,
    }),
  },
  mutate: ({ spec }, { init, sidecar }) => {
    spec.initContainers = [init, ...(sidecar.restartPolicy ? [sidecar] : []), ...(spec.initContainers ?? [])];
    if (!sidecar.restartPolicy) spec.containers.unshift(sidecar);
  },
});
const regularLinkerd = linkerd({ lifecycle: { postStart: exec(awaitsProxy) } });
const nativeLinkerd = linkerd({ ...arrivesNative, startupProbe: tcp({ failureThreshold: 120 }) });

/** From 1.18, on request. That version also looks for its sidecar among the init containers. */
const nativeDapr: MockWebhook = {
  ...dapr,
  argument: { ...dapr.argument, ...arrivesNative, volumeMounts: [] },
  mutate: ({ spec }, sidecar) => {
    if (spec.initContainers?.some(({ name }) => name === sidecar.name)) return;
    for (const container of spec.containers) container.env ??= [{ name: "DAPR_HTTP_PORT", value: "8000" }];
    spec.initContainers = [...(spec.initContainers ?? []), sidecar];
  },
};

const last = (injector: MockWebhook): MockWebhook => ({ ...injector, name: afterTandem });
const primary = shell("p", `${awaitsProxy}; ${work}`);

/** What injectors give a container, without what tandem adds. */
const received = (pod, name: string) => {
  const { env, volumeMounts, securityContext } = containerOf(pod, name) ?? {};
  return {
    env: (env ?? []).filter((variable) => !variable.name.startsWith("TANDEM_")),
    mounts: volumeMounts
      ?.map(({ mountPath }) => mountPath)
      .filter((path) => !path.startsWith("/.tandem"))
      .toSorted(),
    securityContext,
  };
};

async function expectAsWithoutTandem(
  { s, onTestFinished }: { s: Scenario; onTestFinished: TestContext["onTestFinished"] },
  injectors: MockWebhook[],
  shape: make.Shape,
): Promise<void> {
  for (const injector of injectors) onTestFinished(await installWebhook(s, injector));
  const twin = await s.create(make.pod({ ...shape, tandem: {} }), "?dryRun=All");
  const names = allContainers(twin.spec).map(({ name }) => name);
  expect(names.filter((name) => !name.endsWith("-init"))).toHaveLength(shape.containers.length + injectors.length);

  const manifest = { ...shape, tandem: { primary: "p", ...shape.tandem } };
  // A pod that is refused fails the test here, with the API server's reason.
  await s.create(make.pod(manifest), "?dryRun=All");
  await s.create(make.job(manifest));
  const { pod } = await expectWorkDone(s);
  const own = allContainers(pod.spec).filter(({ name }) => !name.startsWith("tandem-"));
  expect(own.map(({ name }) => name).toSorted()).toEqual(names.toSorted());
  for (const name of names) expect(received(pod, name), name).toEqual(received(twin, name));
  expect(await s.warnings()).toEqual([]);
}

describe.concurrent("each container gets from other injectors what it would have had without tandem", () => {
  const own = commandless("own", make.answersTerm(0));

  test.for([
    ["Dapr's, which is called again", [dapr], [primary, own]],
    ["Datadog's, which is called again", [datadog], [primary, own]],
    ["Dapr's, with a native sidecar", [nativeDapr], [primary, own]],
    ["Linkerd's, with a regular proxy", [regularLinkerd], [primary, own]],
    ["Linkerd's, with a native proxy", [nativeLinkerd], [primary, own]],
  ] as const)("%s", ([, injectors, containers], { s, onTestFinished }) =>
    expectAsWithoutTandem({ s, onTestFinished }, [...injectors], { containers: [...containers] }),
  );

  test("Vault's, with a proxy that becomes native", ({ s, onTestFinished }) =>
    expectAsWithoutTandem({ s, onTestFinished }, [vault], { containers: [primary, own] }));

  const firstHasUser = [
    commandless("p", `${awaitsProxy}; ${work}`, { securityContext: lockedDown(1000) }),
    shell("own", make.answersTerm(0), { securityContext: lockedDown(2000) }),
  ];

  test("Vault's, which takes the user of the first container", ({ s, onTestFinished }) =>
    expectAsWithoutTandem({ s, onTestFinished }, [vault], { containers: firstHasUser }));

  // An injector that sorts after tandem has the last word, so only a strategy that moves nothing is safe with it.
  test.for([
    ["Dapr's", dapr],
    ["Datadog's", datadog],
    ["Vault's", vault],
    ["Linkerd's", regularLinkerd],
  ] as const)("%s after tandem, under watch", ([, injector], { s, onTestFinished }) =>
    expectAsWithoutTandem({ s, onTestFinished }, [last(injector)], {
      tandem: { strategy: "watch" },
      containers: [...firstHasUser, { ...own, name: "second" }],
    }),
  );
});
