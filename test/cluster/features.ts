/** Features that scenarios use, and the minor version of Kubernetes from which each is on by default. */
export const features = {
  "pod-level resources": { since: 34, usedBy: (spec) => spec.resources },
  "container restart rules": { since: 35, usedBy: (spec) => spec.containers.some((c) => c.restartPolicy) },
  "a kubelet that reports generations": { since: 34, usedBy: () => false },
  hostnameOverride: { since: 35, usedBy: (spec) => spec.hostnameOverride },
  "image volumes": { since: 35, usedBy: (spec) => spec.volumes?.some((volume) => volume.image) },
};

export type Feature = keyof typeof features;

/** The pod spec of a Pod, a Job, a CronJob or a Deployment. */
export function podSpecOf(object) {
  const spec = (object.spec?.jobTemplate ?? object).spec?.template?.spec ?? object.spec;
  return spec?.containers ? spec : undefined;
}

/** An older API server drops a field that it does not know, and the scenario would then test something else. */
export function featuresOf(object): Feature[] {
  const spec = podSpecOf(object);
  return spec ? (Object.keys(features) as Feature[]).filter((name) => features[name].usedBy(spec)) : [];
}
