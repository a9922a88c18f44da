import { join } from "node:path";
import { afterAll, beforeAll, expect } from "vitest";
import { api, configureOperator } from "../../hack/cluster/api.ts";
import { installFile, kubectl, operatorReady, tryKubectl } from "../../hack/cluster/cluster.ts";
import { images, kubeconfig } from "../../hack/cluster/provider.ts";
import { ensureHelm, type HelmMajor } from "../../hack/cluster/toolchain.ts";
import { root, until } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { chartFolder } from "../../hack/release/render.ts";
import { scratchFolder } from "../support/folder.ts";
import { helmIn } from "../support/helm.ts";
import { tandem } from "../support/tandem.ts";
import { expectOnePodWebhook, installRelease } from "./released-install.ts";
import { type Scenario, test } from "./scenario.ts";
import { follow } from "./task-pages.ts";

const folder = scratchFolder(afterAll);
const elsewhere = "tandem-elsewhere";

const helmOf =
  (major: HelmMajor) =>
  async (namespace: string, ...args: string[]) => {
    const { code, stderr } = await helmIn(
      folder,
      major,
    )([...args, "--kubeconfig", kubeconfig, "--namespace", namespace]);
    expect(code, stderr).toBe(0);
  };
const [helm, helm3] = [helmOf(4), helmOf(3)];

beforeAll(() => Promise.all([ensureHelm(4), ensureHelm(3)]), 15 * 60_000);

afterAll(async () => {
  try {
    for (const namespace of ["tandem-system", elsewhere])
      await helm(namespace, "uninstall", "tandem", "--ignore-not-found");
    await kubectl(["delete", "namespace", elsewhere, "--ignore-not-found", "--wait=false"]);
  } finally {
    await kubectl(["apply", "-f", installFile]);
    await operatorReady();
  }
});

const works = (s: Scenario, ...flags: string[]) =>
  until("tandem check to pass", async () => {
    const { code, stdout } = await tandem(["check", "--kubeconfig", kubeconfig, "-n", s.namespace, ...flags]);
    if (code !== 0) throw new Error(stdout);
    return stdout;
  });

/** A primary with no command ends its sidecar only through the operator. */
async function startJob(s: Scenario, name: string, primary = make.commandless): Promise<() => Promise<unknown>> {
  const containers = [primary("p", `echo up; ${make.awaits("go")}`), make.shell("s", make.answersTerm(3))];
  await s.create(make.job({ name, tandem: { sidecars: "s" }, containers }));
  const pod = await s.logged("p", "up", name);
  return async () => {
    await s.kubectl(["exec", pod.metadata.name, "--container=s", "--", "touch", "/shared/go"]).catch(() => {});
    const { condition, codes } = await s.ended(name);
    return { condition, codes };
  };
}

const completed = { condition: "Complete", codes: { p: 0, s: 0 } };
const quick = ["--set=replicas=1", "--set=drain=0s"];

async function upgradeByTheManual(s: Scenario): Promise<void> {
  // A new release names other images, and so replaces the replicas.
  await configureOperator([], `library/${images.agent}`);
  expect(await follow(s, "upgrade")).toMatch(/^ok +run /m);
}

const sides = { client: ["--server-side=false"], server: ["--server-side"] };

test.for([
  ["client", "client"],
  ["client", "server"],
  ["server", "server"],
] as const)("a %s-side install and a %s-side upgrade leave one webhook for pods", async ([before, after], { s }) => {
  // The released file has to take over from the client-side install that the cluster starts with.
  await installRelease("dd1028f", ...sides[before], ...(before === "server" ? ["--force-conflicts"] : []));
  const owners = await kubectl(["get", "mutatingwebhookconfiguration/tandem", "-o=json", "--show-managed-fields"]);
  expect(owners).toContain("f:caBundle");
  // The released install works with this operator, and the check says what it lacks.
  expect(await works(s)).toMatch(/^warn +webhook.*Vault's.*^warn +permissions.*tandem.job\/mode/ms);
  if (after === "client") await upgradeByTheManual(s);
  else await kubectl(["apply", ...sides[after], "-f", installFile]);
  await expectOnePodWebhook();
  expect(await works(s)).not.toMatch(/^warn/m);
  await kubectl(["diff", ...sides[after], "-f", installFile]);
});

test("Helm takes over the released install, upgrades it and uninstalls it, while Jobs run", async ({ s }) => {
  await installRelease("9583bd2");
  await kubectl(["delete", "validatingadmissionpolicy/tandem", "validatingadmissionpolicybinding/tandem"]);
  const [first, second, last] = await Promise.all([
    startJob(s, "first"),
    startJob(s, "second"),
    startJob(s, "last", make.shell as typeof make.commandless),
  ]);

  await helm("tandem-system", "install", "tandem", chartFolder, "--take-ownership", "--server-side=false", "--wait");
  expect(await works(s)).not.toMatch(/^warn/m);
  await expectOnePodWebhook();
  expect(await first()).toEqual(completed);

  const narrowed = [`--set=namespaces={${s.namespace}}`, "--set=webhook.port=10250", ...quick];
  await helm("tandem-system", "upgrade", "tandem", chartFolder, ...narrowed, "--wait");
  await works(s);
  const asOperator = "--as=system:serviceaccount:tandem-system:tandem";
  for (const resource of ["pods", "jobs", "cronjobs"])
    expect((await tryKubectl(["auth", "can-i", "list", resource, "-n=default", asOperator])).stdout).toBe("no\n");
  expect(await second()).toEqual(completed);
  await until("the second Job's last event", async () =>
    (await s.events()).some((e) => e.reason === "SidecarsStopped" && e.involvedObject.name.startsWith("second")),
  );

  await helm("tandem-system", "uninstall", "tandem", "--wait");
  const kinds = [
    "deployments,services,serviceaccounts,poddisruptionbudgets,roles,rolebindings,clusterroles,clusterrolebindings",
    "mutatingwebhookconfigurations,validatingwebhookconfigurations",
    "validatingadmissionpolicies,validatingadmissionpolicybindings",
  ];
  const names = () => kubectl(["get", kinds.join(), "--all-namespaces", "-o=name"]);
  await expect.poll(names, { timeout: 60_000, interval: 500 }).not.toContain("tandem");
  expect(await last()).toEqual(completed);
});

test("Helm 3 installs it, upgrades it and uninstalls it", async ({ s }) => {
  await helm3("tandem-system", "install", "tandem", chartFolder, ...quick, "--wait");
  await works(s);
  await helm3("tandem-system", "upgrade", "tandem", chartFolder, ...quick, "--set=defaultStrategy=native", "--wait");
  await operatorReady();
  expect(await works(s)).not.toMatch(/^warn/m);
  const containers = [make.shell("p", "true"), make.shell("s", make.answersTerm(3))];
  expect((await s.run({ tandem: { sidecars: "s" }, containers })).condition).toBe("Complete");
  expect(await s.event("SidecarsManaged", "Job")).toContain("s by native");
  await helm3("tandem-system", "uninstall", "tandem", "--wait");
  expect(await kubectl(["get", "mutatingwebhookconfigurations", "-o=name"])).not.toContain("tandem");
});

test("Helm then installs it afresh in a namespace of another name, and upgrades it to the host's network and to watch", async ({
  s,
}) => {
  const releasedChart = join(root, "test/cluster/fixtures/chart-dd1028f");
  await helm(elsewhere, "install", "tandem", releasedChart, "--create-namespace", ...quick, "--wait");
  await works(s, `--operator-namespace=${elsewhere}`);
  // This release is applied on the server, where the operator's caBundle could conflict.
  const onHost = "--set=webhook.hostNetwork=true,webhook.port=9443,metricsPort=9080";
  await helm(elsewhere, "upgrade", "tandem", chartFolder, "--reuse-values", onHost, "--wait");
  await expectOnePodWebhook();
  // The one node has no room for a second replica's ports.
  await helm(elsewhere, "upgrade", "tandem", chartFolder, "--reuse-values", "--set=defaultStrategy=watch", "--wait");
  expect(await works(s, "--run", `--operator-namespace=${elsewhere}`)).not.toMatch(/^warn/m);
  const { items } = await api().get<any>(`/api/v1/namespaces/${elsewhere}/pods`);
  expect(items.at(-1).status.podIP).toBe(items.at(-1).status.hostIP);
  expect(await api().find(`/api/v1/namespaces/${elsewhere}/secrets/tandem-webhook-tls`)).toBeDefined();
  expect(await (await startJob(s, "job"))()).toEqual(completed);
  expect(await s.event("SidecarsManaged", "Job")).toContain("watch");
});
