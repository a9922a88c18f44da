import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect } from "vitest";
import { api, inOperatorNamespace, metric, startOperator, stopOperator } from "../../hack/cluster/api.ts";
import { loopbackKubeconfig, startLocalOperator } from "../../hack/lib/local-operator.ts";
import { statusOf } from "../../hack/lib/pods.ts";
import { until } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { scratchFolder } from "../support/folder.ts";
import { startFaultProxy } from "./fault-proxy.ts";
import { type Scenario, test } from "./scenario.ts";

const file = join(scratchFolder(afterAll), "kubeconfig");
let proxy: Awaited<ReturnType<typeof startFaultProxy>>;
let operator: Awaited<ReturnType<typeof startLocalOperator>>;

// The only operator is a local one, with the install's own permissions. No webhook answers, so each Job needs a rescue.
beforeAll(async () => {
  await stopOperator();
  proxy = await startFaultProxy((await inOperatorNamespace("create", "token", "tandem")).trim());
  writeFileSync(file, loopbackKubeconfig(proxy.port));
  operator = await startLocalOperator(file);
  return async () => {
    await operator.stop();
    proxy.close();
    await startOperator();
  };
});

const gauge = async (name: string) => metric(await operator.metrics(), name);

async function getsStuck(s: Scenario): Promise<void> {
  await s.create(
    make.job({
      tandem: { sidecars: "s" },
      containers: [make.shell("p", "true"), make.shell("s", make.answersTerm(143))],
    }),
  );
  await s.podWhere("the primary to end", (pod) => statusOf(pod, "p")?.state.terminated);
}

async function expectRescued(s: Scenario): Promise<void> {
  expect((await s.ended()).condition).toBe("Complete");
  await s.event("SidecarsStopped");
  expect((await s.events()).map((e) => e.reason as string).toSorted()).toEqual([
    "PrimaryExited",
    "SidecarRescued",
    "SidecarsManaged",
    "SidecarsStopped",
  ]);
}

const allWatchesOpen = () => until("all eight watches", () => proxy.state.watches.size === 8);

describe("the operator recovers by itself, and misses nothing", () => {
  test("when the API server goes away for longer than the lease", async ({ s }) => {
    await until("leadership", () => gauge("tandem_leader"));
    proxy.close();
    await getsStuck(s);
    await until("it to step down", async () => (await gauge("tandem_leader")) === 0);
    expect((await operator.get("/readyz")).status).toBe(200);
    await proxy.reopen();
    await expectRescued(s);
  });

  test("when its watches are reset", async ({ s }) => {
    await allWatchesOpen();
    const { lists } = proxy.state;
    proxy.stall();
    await getsStuck(s);
    proxy.reset();
    await expectRescued(s);
    expect(proxy.state.lists).toBe(lists);
  });

  test("when its watches get 410, with a pod deleted unseen", async ({ s }) => {
    await s.create(
      make.pod({
        tandem: { sidecars: "s" },
        containers: ["p", "s"].map((name) => make.shell(name, "true")),
        pod: { schedulerName: "nobody" },
      }),
    );
    await s.event("SidecarsManaged");
    await allWatchesOpen();
    proxy.stall();
    await s.kubectl(["delete", "pod/pod"]);
    await s.kubectl(["delete", "events", "--all"]);
    await getsStuck(s);
    proxy.expire();
    await expectRescued(s);
    const { collection } = (await (
      await fetch(`http://127.0.0.1:${operator.ports.status}/runs?namespace=${s.namespace}&state=deleted`)
    ).json()) as any;
    expect(collection.items).toHaveLength(1);
  });

  test("when its calls get 429", async ({ s }) => {
    await allWatchesOpen();
    proxy.state.throttled = true;
    await getsStuck(s);
    await until("several refusals", () => proxy.state.refusals > 10);
    proxy.state.throttled = false;
    await expectRescued(s);
  });

  test("when its watches stall in silence", async ({ s }) => {
    await allWatchesOpen();
    proxy.stall();
    await getsStuck(s);
    await expectRescued(s);
    expect(operator.log()).not.toContain("got no answer");
  });

  test("and it gives up the lease when told to stop", async () => {
    expect(await operator.stop()).toBe(0);
    expect(
      (await api().get<any>("/apis/coordination.k8s.io/v1/namespaces/tandem-system/leases/tandem")).spec.holderIdentity,
    ).toBe("");
  });
});
