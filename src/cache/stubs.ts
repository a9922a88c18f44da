import { batchOwner, type KubeObject } from "../api/objects.ts";
import { cut } from "../text.ts";

/**
 * Users choose the size of many fields that tandem reads: annotations, labels, selectors, hooks. An object that is
 * still large after trimming is cached as a stub, and read from the API server whenever it is needed.
 */

export interface Stub extends KubeObject {
  stub: { optsIn: boolean };
}

/** In characters of JSON. A trimmed Job usually has under 1,000, and a pod 1,500 and another 1,000 for each sidecar. */
export const maxCachedSize = { pods: 16_384, jobs: 8192, cronjobs: 8192 };

export function isStub(object: KubeObject | undefined): object is Stub {
  return object !== undefined && "stub" in object;
}

export function stubOf(object: KubeObject, optsIn: boolean): Stub {
  const { name, namespace, uid, resourceVersion } = object.metadata ?? {};
  const owner = batchOwner(object, "Job") ?? batchOwner(object, "CronJob");
  // Kubernetes does not limit the fields of an owner reference.
  const ownerReferences = owner && [
    { apiVersion: "batch/v1", kind: owner.kind, name: cut(owner.name, 253), uid: cut(owner.uid, 64), controller: true },
  ];
  return { metadata: { name, namespace, uid, resourceVersion, ownerReferences }, stub: { optsIn } };
}
