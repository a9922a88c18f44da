import { setTimeout as sleep } from "node:timers/promises";
import { metric } from "../cluster/api.ts";
import { inNamespace } from "../lib/scratch-namespace.ts";
import { createPods, deleteAll } from "./idle-pods.ts";
import { caughtUp, type Operator, start, statusMib } from "./measured-operator.ts";
import { printTable, type Target } from "./report.ts";

async function memory(operator: Operator, pods: number): Promise<Record<"resident" | "peak" | "live", number>> {
  await caughtUp(operator, pods);
  await sleep(30_000);
  const [resident, peak] = [statusMib(operator, "VmRSS"), statusMib(operator, "VmHWM")];
  process.kill(operator.pid, "SIGUSR2");
  await sleep(1000);
  return { resident, peak, live: metric(await operator.metrics(), "nodejs_heap_size_used_bytes") / 2 ** 20 };
}

export function benchMemory(waves = 10): Promise<Target[]> {
  return inNamespace("bench-memory", async (namespace) => {
    // A higher rate only shortens the wait for events to be sent.
    const operator = await start(namespace, "--api-rate=1000");
    try {
      const wave = async (): Promise<void> => {
        await createPods(namespace, { jobs: 20, each: 100, managed: true });
        await caughtUp(operator, 2000);
        await deleteAll(namespace);
      };
      const churn = (waves * 2000).toLocaleString("en");
      const idle = await memory(operator, 0);
      await wave();
      const warm = await memory(operator, 0);
      await createPods(namespace, { jobs: 50, each: 100, managed: false });
      const unrelated = await memory(operator, 0);
      await deleteAll(namespace);
      for (let n = 0; n < waves; n++) await wave();
      const churned = await memory(operator, 0);
      await createPods(namespace, { jobs: 5000, each: 1, managed: true });
      const managed = await memory(operator, 5000);
      const rows = Object.entries({
        "Just started": idle,
        "After 2,000 pods came and went": warm,
        "With 5,000 unrelated pods": unrelated,
        [`After ${churn} more came and went`]: churned,
        "With 5,000 managed pods, each of its own Job": managed,
      });
      printTable(
        ["One operator, in this order", "Resident, MiB", "Peak so far, MiB", "Live heap, MiB"],
        rows.map(([name, m]) => [name, ...[m.resident, m.peak, m.live].map((v) => v.toFixed(1))]),
      );
      return [
        { name: "Resident with 5,000 managed pods, MiB", value: managed.resident, atMost: 110 },
        {
          name: "Resident with 5,000 unrelated pods / before",
          value: unrelated.resident / warm.resident,
          atMost: 1.05,
        },
        {
          name: `Resident after ${churn} came and went / before`,
          value: churned.resident / warm.resident,
          atMost: 1.05,
        },
      ];
    } finally {
      await operator.stop();
      await deleteAll(namespace);
    }
  });
}
