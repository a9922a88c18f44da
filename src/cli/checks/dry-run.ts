import type { Pod } from "../../api/objects.ts";
import { ApiError } from "../../kube/client.ts";
import { pathOf } from "../../kube/paths.ts";
import { managedLabel } from "../../names.ts";
import type { Place } from "./install.ts";
import { fail, type Line, ok } from "./line.ts";
import { type Delivery, deliveryIn, managedPod, plainPod, type TestPodOptions } from "./test-pods.ts";

export interface Admitted {
  options: TestPodOptions;
  delivery: Delivery;
}

export interface AdmissionResult {
  line: Line;
  admitted?: Admitted;
}

/** The pod as the API server would store it, or the server's reason for refusing it. */
async function dryRun({ client, namespace }: Place, pod: Pod): Promise<Pod | string> {
  try {
    return await client.create<Pod>(`${pathOf("pods", namespace)}?dryRun=All`, pod);
  } catch (error) {
    if (error instanceof ApiError) return error.reason;
    throw error;
  }
}

/** `notInjectedFix` is what to advise if the pod comes back unchanged. */
export async function checkAdmission(place: Place, image: string, notInjectedFix: string): Promise<AdmissionResult> {
  const options = { image, withResources: false };
  let answer = await dryRun(place, managedPod(options));
  if (typeof answer === "string") {
    options.withResources = true;
    const second = await dryRun(place, managedPod(options));
    if (typeof second !== "string" || answer.includes("must specify")) answer = second;
    else options.withResources = false;
  }
  if (typeof answer === "string") {
    const alsoWithout = typeof (await dryRun(place, plainPod(options))) === "string";
    return { line: judgeRefusal(answer, alsoWithout, place.namespace) };
  }
  const delivery = answer.metadata?.labels?.[managedLabel] ? deliveryIn(answer) : undefined;
  if (!delivery) return { line: fail("an annotated pod is admitted without tandem in it", notInjectedFix) };
  return {
    line: ok(`an annotated pod is injected and admitted, with the agent ${delivery.image}`),
    admitted: { options: { ...options, image: delivery.image }, delivery },
  };
}

function judgeRefusal(refusal: string, alsoWithoutTandem: boolean, namespace: string): Line {
  if (/^namespaces "[^"]*" not found/.test(refusal))
    return fail(`there is no namespace ${namespace}`, "Create it, or name another with --namespace.");
  if (refusal.includes("cannot create resource"))
    return fail(`you may not create pods here: ${refusal}`, `Run this as someone who may create pods in ${namespace}.`);
  if (refusal.includes("exceeded quota"))
    return fail(`a quota has no room for the test pod: ${refusal}`, "Raise the quota, or wait for pods to end.");
  if (alsoWithoutTandem) {
    return fail(
      `the test pod is refused, even without tandem in it: ${refusal}`,
      "If that is about its image, allow the agent's, which managed pods run too, and name it with --agent-image. Otherwise exempt pods with the label app.kubernetes.io/name=tandem-check.",
    );
  }
  return fail(
    `the pod is refused once tandem is in it: ${refusal}`,
    "Have the policy allow what tandem adds: the agent's image, its init container or image volume, and emptyDir and downwardAPI volumes. `tandem explain` shows them for a manifest.",
  );
}
