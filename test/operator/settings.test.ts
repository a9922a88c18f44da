import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { root } from "../../hack/lib/process.ts";
import { containerOptions, legacyKeys, podOptions } from "../../src/config/keys.ts";
import { Metrics } from "../../src/metrics/metrics.ts";
import { eventTypes } from "../../src/names.ts";
import { parseSettings, scopeOf, usage } from "../../src/operator/settings.ts";

const env = { TANDEM_AGENT_IMAGE: "agent:1" };

test.for([
  [[], "a b"],
  [["--namespaces=a"], "a"],
  [["--namespaces", "a, kube-system"], "a kube-system"],
  [["--exclude-namespaces=a"], "b"],
  [["--namespaces=a,b", "--exclude-namespaces=a"], "b"],
] as const)("with %j the scope is %s", ([args, expected]) => {
  expect(["a", "b", "kube-system", "tandem-system"].filter(scopeOf(parseSettings([...args], env))).join(" ")).toBe(
    expected,
  );
});

test.for([
  [
    ["--default-strategy=pkil"],
    env,
    '--default-strategy: "pkil" is not one of auto, sentinel, pkill, native, watch. Did you mean "pkill"?',
  ],
  [["--namespace=a"], env, 'Did you mean "namespaces"?'],
  [["--webhook-port=70000"], env, "is not a port"],
  [["--namespaces=A_B"], env, "is not a list of namespace names"],
  [["--api-rate=0"], env, "is not a whole number above 0"],
  [["--drain"], env, "argument missing"],
  [["--agent-pull-secret", "--legacy-annotations"], env, "--agent-pull-secret needs a value"],
  [["extra"], env, "too many arguments"],
  [[], {}, "TANDEM_AGENT_IMAGE does not name an image"],
] as const)("%j is refused by name", ([args, variables, message]) => {
  expect(() => parseSettings([...args], variables)).toThrow(message);
});

test("every released flag is read, with = or a space", () => {
  const flags = `--namespaces=a,b --exclude-namespaces b --default-strategy=native --legacy-annotations --agent-delivery image-volume
    --agent-pull-secret=pull --api-rate 7 --drain=0 --webhook-port=1 --metrics-port=2 --status-port=0 --bind-address=::1
    --log-level=debug --kubeconfig=file --context=other --help`;
  expect(parseSettings(flags.split(/\s+/), {})).toEqual({
    namespaces: ["a", "b"],
    excludeNamespaces: ["b"],
    defaultStrategy: "native",
    legacyAnnotations: true,
    agentDelivery: "image-volume",
    agentPullSecret: "pull",
    apiRate: 7,
    drain: 0,
    webhookPort: 1,
    metricsPort: 2,
    statusPort: 0,
    bindAddress: "::1",
    logLevel: "debug",
    kubeconfig: "file",
    context: "other",
    help: true,
    agentImage: "",
    namespace: "tandem-system",
  });
  expect(parseSettings([], env)).toMatchObject({ apiRate: 100, drain: 5000, webhookPort: 8443, namespaces: [] });
});

test("the docs name every annotation, event, flag and counter", () => {
  const docs = ["reference", "troubleshooting", "operating", "moving-over"]
    .map((page) => readFileSync(join(root, "docs", `${page}.md`), "utf8"))
    .join();
  const names = [
    ...Object.keys(podOptions).map((option) => `tandem.job/${option}`),
    ...Object.keys(containerOptions).flatMap((option) => (option in podOptions ? [] : [`${option}.tandem.job/NAME`])),
    ...legacyKeys.keys(),
    ...Object.keys(eventTypes),
    ...(usage().match(/^ {2}--[\w-]+/gm) ?? []).map((flag) => flag.trim()),
    ...new Metrics().registry.getMetricsAsArray().map(({ name }) => name),
  ];
  expect(names.filter((name) => !docs.includes(name))).toEqual([]);
});
