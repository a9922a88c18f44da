import type {
  V1Deployment,
  V1EndpointSlice,
  V1MutatingWebhook,
  V1MutatingWebhookConfiguration,
} from "@kubernetes/client-node";
import type { KubeObject } from "../../api/objects.ts";
import { certificatesIn, renewBeforeMs, usable } from "../../certificates/certificate.ts";
import { podWebhookConfiguration, podWebhookName } from "../../certificates/webhook-names.ts";
import { certificateSecret, operatorName } from "../../names.ts";
import { fail, type Line, ok, skip, warn } from "./line.ts";
import { managesNamespace } from "./operator-settings.ts";
import { type CheckedPod, whyPending } from "./test-pods.ts";

/** Undefined if it does not exist. */
export type Seen<T> = T | undefined | "forbidden";

export interface Install {
  namespace: string;
  operatorNamespace: string;
  deployment: Seen<V1Deployment>;
  pods: Seen<CheckedPod[]>;
  endpoints: Seen<V1EndpointSlice[]>;
  secret: Seen<{ data?: Record<string, string> }>;
  configuration: Seen<V1MutatingWebhookConfiguration>;
  /** The configuration in which older installs have the webhook for pods. */
  older: Seen<V1MutatingWebhookConfiguration>;
  /** The configurations that are called for the namespace's pods after tandem's. */
  later: Seen<string[]>;
  policy: Seen<KubeObject>;
  /** Whether the webhook's namespaceSelector takes the namespace. */
  selected: Seen<boolean>;
  /** What the operator needs to do in the namespace, and may not. */
  denied: string[] | "forbidden";
  /** Whether the operator may watch the namespace itself. */
  seesLabel: Seen<boolean>;
}

export const visible = <T>(seen: Seen<T>): T | undefined => (seen === "forbidden" ? undefined : seen);

const podWebhookIn = (configuration: Install["configuration"]): V1MutatingWebhook | undefined =>
  visible(configuration)?.webhooks?.find(({ name }) => name === podWebhookName);

export function podWebhookOf(install: Pick<Install, "configuration" | "older">): V1MutatingWebhook | undefined {
  return podWebhookIn(install.configuration) ?? podWebhookIn(install.older);
}

export function seesNewPods({ rules = [] }: V1MutatingWebhook): boolean {
  const has = (list: string[] | undefined, ...wanted: string[]): boolean =>
    list?.some((item) => item === "*" || wanted.includes(item)) ?? false;
  return rules.some(
    (rule) => has(rule.apiGroups, "") && has(rule.operations, "CREATE") && has(rule.resources, "pods", "pods/*", "*/*"),
  );
}

const reinstall = "Apply the install file again, or run `helm upgrade`.";
const readLog = ({ operatorNamespace }: Install): string =>
  `\`kubectl -n ${operatorNamespace} logs deployment/${operatorName}\``;

export function judgeVersion(gitVersion: string): Line {
  const [, major, minor] = /^v(\d+)\.(\d+)/.exec(gitVersion) ?? [];
  if (!major) return skip(`the server gives its version as "${gitVersion}"`);
  return Number(major) > 1 || Number(minor) >= 30
    ? ok(gitVersion)
    : fail(`${gitVersion} is older than 1.30`, "Upgrade the cluster to Kubernetes 1.30 or later.");
}

export function judgeReplicas(install: Install): Line {
  const { deployment, operatorNamespace } = install;
  if (deployment === "forbidden") return skip(`you may not read Deployments in ${operatorNamespace}`);
  if (!deployment) {
    return fail(
      `there is no Deployment ${operatorName} in ${operatorNamespace}`,
      "Install tandem, or name the namespace that it is in with --operator-namespace.",
    );
  }
  const [wanted, ready] = [deployment.spec?.replicas ?? 1, deployment.status?.readyReplicas ?? 0];
  if (wanted === 0) {
    const scale = `kubectl -n ${operatorNamespace} scale deployment/${operatorName} --replicas=2`;
    return fail("the operator is scaled to 0", `Run \`${scale}\`.`);
  }
  if (ready >= wanted) return ok(`${wanted} of ${wanted} are ready`);
  const cause = whyUnready(deployment, visible(install.pods) ?? []);
  const fix = `See \`kubectl -n ${operatorNamespace} describe pods\` and ${readLog(install)}. A private registry needs the chart's imagePullSecrets.`;
  return (ready > 0 ? warn : fail)(`${ready} of ${wanted} are ready: ${cause}`, fix);
}

function whyUnready(deployment: V1Deployment, pods: CheckedPod[]): string {
  const refusal = deployment.status?.conditions?.find(({ type }) => type === "ReplicaFailure")?.message;
  return refusal ?? pods.map(whyPending).find(Boolean) ?? "the readiness probe has not passed";
}

export function judgeWebhook(install: Install): Line {
  const { configuration, endpoints, operatorNamespace } = install;
  const webhook = podWebhookOf(install);
  if (!webhook && configuration === "forbidden") return skip("you may not read MutatingWebhookConfigurations");
  if (!webhook)
    return fail(`the MutatingWebhookConfiguration ${podWebhookConfiguration} has no webhook for pods`, reinstall);
  const { service } = webhook.clientConfig;
  if (service && service.namespace !== operatorNamespace) {
    return fail(
      `it calls a Service in ${service.namespace}, not in ${operatorNamespace}`,
      `If tandem is installed there, add --operator-namespace ${service.namespace}. Otherwise install it again.`,
    );
  }
  const addresses = visible(endpoints)?.flatMap((slice) => slice.endpoints ?? []);
  if (service && addresses && !addresses.some(({ conditions }) => conditions?.ready)) {
    return fail(
      `the Service ${operatorName} in ${operatorNamespace} is missing, or leads to no ready replica`,
      `If replicas are ready, the Service was changed. ${reinstall}`,
    );
  }
  return judgeWebhookOrder(install);
}

function judgeWebhookOrder({ configuration, older, later }: Install): Line {
  if (!podWebhookIn(older)) return judgeLaterInjectors(visible(later) ?? []);
  if (podWebhookIn(configuration)) {
    return warn(
      `pods are sent to tandem twice, by the MutatingWebhookConfigurations ${operatorName} and ${podWebhookConfiguration}`,
      `After a rollback, run \`kubectl delete mutatingwebhookconfiguration ${podWebhookConfiguration}\`. Otherwise: ${reinstall}`,
    );
  }
  return warn(
    `it is in the MutatingWebhookConfiguration ${operatorName}, so injectors such as Vault's meet a pod that tandem has rearranged`,
    `Upgrade with this release's install file or chart, which moves it to ${podWebhookConfiguration}.`,
  );
}

function judgeLaterInjectors(names: string[]): Line {
  if (names.length === 0) return ok("registered with the API server");
  return warn(
    `pods go to ${names.join(", ")} after tandem has rearranged them, so a sidecar may miss what that adds, or be added twice`,
    `If that injects sidecars, variables or mounts, give its configuration a name that sorts before ${podWebhookConfiguration}, or use tandem.job/strategy: watch.`,
  );
}

export function judgeCertificate(install: Install, now: number): Line {
  const { secret, operatorNamespace } = install;
  if (secret === "forbidden") return skip(`you may not read the Secret ${certificateSecret}`);
  const decode = (text = ""): string => Buffer.from(text, "base64").toString();
  const { "ca.crt": ca, "tls.crt": cert, "tls.key": key } = secret?.data ?? {};
  const hostname = `${operatorName}.${operatorNamespace}.svc`;
  const certificate = usable({ ca: decode(ca), cert: decode(cert), key: decode(key) }, hostname, now);
  const fix = `A running operator repairs this, so ${readLog(install)} says what stops it. If it lacks a right: ${reinstall}`;
  if (!secret) return fail(`there is no Secret ${certificateSecret} in ${operatorNamespace}`, fix);
  if (!certificate)
    return fail(`the Secret ${certificateSecret} has no certificate that is valid for ${hostname}`, fix);
  const webhook = podWebhookOf(install);
  if (webhook && !certificatesIn(decode(webhook.clientConfig.caBundle)).includes(certificate.ca)) {
    return fail(
      "the webhook's caBundle lacks the certificate's CA, so the API server does not trust the operator",
      `If a GitOps tool resets caBundle, have it ignore the field. ${fix}`,
    );
  }
  const valid = `valid until ${new Date(certificate.expiresAt).toISOString().slice(0, 10)}`;
  return certificate.expiresAt - now < renewBeforeMs / 2 ? warn(`${valid}, and overdue for renewal`, fix) : ok(valid);
}

export function judgeScope({ namespace, operatorNamespace, deployment, selected }: Install): Line {
  const operator = visible(deployment);
  const include = `Include ${namespace} through the chart's \`namespaces\` and \`excludeNamespaces\`, which set both the operator's flags and the selector.`;
  if (operator && !managesNamespace(operator, namespace, operatorNamespace))
    return fail(`the operator's --namespaces and --exclude-namespaces leave out ${namespace}`, include);
  if (selected === false) return fail(`the webhook's namespaceSelector leaves out ${namespace}`, include);
  return operator && selected === true ? ok(`${namespace} is managed`) : skip("the install could not be read");
}

export function judgeRights({ namespace, denied, seesLabel }: Install): Line {
  if (denied === "forbidden") return skip("you may not review the operator's access");
  if (denied.length === 0 && seesLabel === false)
    return warn(
      `the operator may not watch the namespace ${namespace}, so tandem.job/mode has no effect on it`,
      reinstall,
    );
  if (denied.length === 0) return ok(`the operator has what it needs in ${namespace}`);
  return fail(
    `the operator may not ${denied.join(", ")} in ${namespace}`,
    `${reinstall} An install for named namespaces needs ${namespace} in the chart's \`namespaces\`.`,
  );
}

export function judgePolicy({ policy }: Install): Line {
  if (policy === "forbidden") return skip("you may not read ValidatingAdmissionPolicies");
  if (policy) return ok("annotations cannot change what an existing Job runs");
  return warn(
    `the ValidatingAdmissionPolicy ${operatorName} or its binding is missing, so whoever may patch a Job can change what it runs`,
    reinstall,
  );
}
