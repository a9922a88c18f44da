import { kubectl } from "../../hack/cluster/cluster.ts";
import { installPackages, which } from "../../hack/lib/process.ts";
import { podSpecOf } from "./features.ts";

/** What each of the node's other handlers needs. Its RuntimeClass has the same name, which is all that tandem sees. */
const handlers: Record<string, () => Promise<unknown>> = {
  crun: () => installPackages(which("crun") ? [] : ["crun"]),
};

/** The class that TANDEM_RUNTIME_CLASS gives to each scenario's pods. */
export const chosenRuntimeClass = process.env.TANDEM_RUNTIME_CLASS || undefined;

export function withChosenRuntimeClass(object) {
  const copy = structuredClone(object);
  const spec = podSpecOf(copy);
  if (spec && chosenRuntimeClass) spec.runtimeClassName ??= chosenRuntimeClass;
  return copy;
}

export async function ensureRuntimeClass(name: string): Promise<void> {
  if (!Object.hasOwn(handlers, name))
    throw new Error(`TANDEM_RUNTIME_CLASS is "${name}". Set it to ${Object.keys(handlers).join(" or ")}.`);
  await handlers[name]?.();
  const runtimeClass = { apiVersion: "node.k8s.io/v1", kind: "RuntimeClass", metadata: { name }, handler: name };
  await kubectl(["apply", "-f", "-"], JSON.stringify(runtimeClass));
}
