import { spawnSync } from "node:child_process";
import { kubectl, kubectlCommand } from "../cluster/cluster.ts";
import { until } from "./process.ts";

/** Runs the work in a new namespace, which is deleted afterwards, also after an interrupt. */
export async function inNamespace<T>(name: string, work: (namespace: string) => Promise<T>): Promise<T> {
  const namespace = `${name}-${Date.now().toString(36)}`;
  const [program = "", ...args] = kubectlCommand(["delete", "namespace", namespace, "--wait=false"]);
  const onExit = (): void => void spawnSync(program, args, { timeout: 10_000 });
  await kubectl(["create", "namespace", namespace]);
  process.once("exit", onExit);
  try {
    await until("the default ServiceAccount", () => kubectl(["get", "serviceaccount", "default", "-n", namespace]));
    return await work(namespace);
  } finally {
    await kubectl(["delete", "namespace", namespace, "--timeout=15m"]);
    process.off("exit", onExit);
  }
}
