import type {
  V1Deployment,
  V1EndpointSlice,
  V1MutatingWebhookConfiguration,
  V1ResourceAttributes,
} from "@kubernetes/client-node";
import type { KubeObject } from "../../api/objects.ts";
import { selectorQuery } from "../../api/ownership.ts";
import { podWebhookConfiguration } from "../../certificates/webhook-names.ts";
import { hasCode, type KubeClient, type Page } from "../../kube/client.ts";
import { pathOf } from "../../kube/paths.ts";
import { certificateSecret, operatorName } from "../../names.ts";
import { type Install, podWebhookOf, type Seen, seesNewPods } from "./judge-install.ts";
import type { CheckedPod } from "./test-pods.ts";

export interface Place {
  client: KubeClient;
  /** The namespace that is checked. */
  namespace: string;
  operatorNamespace: string;
}

/** A tenant may not read the install, but can still try a pod in a namespace of their own. */
async function unlessForbidden<T>(read: Promise<T>): Promise<T | "forbidden"> {
  try {
    return await read;
  } catch (error) {
    if (hasCode(error, 403)) return "forbidden";
    throw error;
  }
}

export async function readInstall(place: Place): Promise<Install> {
  const { client, namespace, operatorNamespace } = place;
  const find = <T>(path: string): Promise<Seen<T>> => unlessForbidden(client.find<T>(path));
  const list = <T>(path: string, labelSelector: string): Promise<Seen<T[]>> =>
    unlessForbidden(client.get<Page<T>>(path, { labelSelector }).then(({ items }) => items));
  const findMutating = (name: string): Promise<Seen<V1MutatingWebhookConfiguration>> =>
    find(pathOf("mutatingwebhookconfigurations", undefined, name));
  const admission = "/apis/admissionregistration.k8s.io/v1";
  const [deployment, pods, endpoints, secret, configuration, older, policy, binding, denied] = await Promise.all([
    find<V1Deployment>(`/apis/apps/v1/namespaces/${operatorNamespace}/deployments/${operatorName}`),
    list<CheckedPod>(pathOf("pods", operatorNamespace), `app.kubernetes.io/name=${operatorName}`),
    list<V1EndpointSlice>(
      `/apis/discovery.k8s.io/v1/namespaces/${operatorNamespace}/endpointslices`,
      `kubernetes.io/service-name=${operatorName}`,
    ),
    find<{ data?: Record<string, string> }>(pathOf("secrets", operatorNamespace, certificateSecret)),
    findMutating(podWebhookConfiguration),
    findMutating(operatorName),
    find<KubeObject>(`${admission}/validatingadmissionpolicies/${operatorName}`),
    find<KubeObject>(`${admission}/validatingadmissionpolicybindings/${operatorName}`),
    unlessForbidden(deniedRights(place)),
  ]);
  const webhook = podWebhookOf({ configuration, older });
  const selected = webhook && (await unlessForbidden(isSelected(place, selectorQuery(webhook.namespaceSelector))));
  const later = await unlessForbidden(laterInjectors(place));
  const seesLabel = await unlessForbidden(
    operatorMay(place, { resource: "namespaces", name: namespace, verb: "watch" }),
  );
  const found = { later, seesLabel, deployment, pods, endpoints, secret, configuration, older, selected, denied };
  return { namespace, operatorNamespace, ...found, policy: policy && binding };
}

/** The configurations that sort after tandem's, and may change this namespace's pods. */
async function laterInjectors(place: Place): Promise<string[]> {
  const { items } = await place.client.get<Page<V1MutatingWebhookConfiguration>>(
    pathOf("mutatingwebhookconfigurations"),
  );
  const names = new Set<string>();
  for (const { metadata: { name = "" } = {}, webhooks = [] } of items) {
    if (name <= podWebhookConfiguration) continue;
    for (const { namespaceSelector } of webhooks.filter(seesNewPods))
      if (await isSelected(place, selectorQuery(namespaceSelector))) names.add(name);
  }
  return [...names];
}

async function isSelected({ client, namespace }: Place, labelSelector: string): Promise<boolean> {
  const query = { labelSelector, fieldSelector: `metadata.name=${namespace}` };
  return (await client.get<Page<KubeObject>>("/api/v1/namespaces", query)).items.length > 0;
}

/** Rescue by an ephemeral container is optional, so that right is not among them. */
const neededRights = [
  { group: "", resource: "pods", verbs: ["list", "watch", "patch"] },
  { group: "batch", resource: "jobs", verbs: ["get", "list", "watch", "patch"] },
  { group: "batch", resource: "cronjobs", verbs: ["get", "list", "watch"] },
  { group: "", resource: "events", verbs: ["create"] },
];

async function operatorMay(
  { client, operatorNamespace }: Place,
  resourceAttributes: V1ResourceAttributes,
): Promise<boolean> {
  const account = {
    user: `system:serviceaccount:${operatorNamespace}:${operatorName}`,
    groups: ["system:serviceaccounts", `system:serviceaccounts:${operatorNamespace}`, "system:authenticated"],
  };
  const { status } = await client.create<{ status: { allowed: boolean } }>(
    "/apis/authorization.k8s.io/v1/subjectaccessreviews",
    { spec: { ...account, resourceAttributes } },
  );
  return status.allowed;
}

async function deniedRights(place: Place): Promise<string[]> {
  const reviews = neededRights.flatMap(({ group, resource, verbs }) =>
    verbs.map(async (verb) =>
      (await operatorMay(place, { namespace: place.namespace, group, resource, verb })) ? [] : [`${verb} ${resource}`],
    ),
  );
  return (await Promise.all(reviews)).flat();
}
