import { describe, expect } from "vitest";
import { kubectl, tryKubectl } from "../../hack/cluster/cluster.ts";
import { codesOf, containerOf } from "../../hack/lib/pods.ts";
import { until } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { answersTerm, commandless, shell } from "../../hack/lib/workloads.ts";
import { installInjector } from "./injector.ts";
import { test } from "./scenario.ts";

const pair = (more: object = {}) => [shell("p", "true", more), shell("s", answersTerm(0), more)];
const unscheduled = { schedulerName: "nobody" };
const dryRun = "?dryRun=All";

describe.concurrent("admission never breaks a pod", () => {
  test.for(["sentinel", "pkill", "native"])("a restricted namespace and a high uid (%s)", async (strategy, { s }) => {
    await kubectl(["label", "namespace", s.namespace, "pod-security.kubernetes.io/enforce=restricted"]);
    const containers = pair({
      securityContext: make.lockedDown(1_000_660_000),
      readinessProbe: { exec: { command: ["true"] } },
    });
    const { condition, pod } = await s.run({ tandem: { sidecars: "s", strategy }, containers });
    const { runAsUser } = containerOf(pod, "tandem-install").securityContext;
    expect([condition, runAsUser]).toEqual(["Complete", 1_000_660_000]);
  });

  test("a pod that runs as root by its own security context", async ({ s }) => {
    const { condition } = await s.run({
      tandem: { sidecars: "s" },
      containers: pair(),
      pod: { securityContext: { runAsUser: 0 } },
    });
    expect(condition).toBe("Complete");
  });

  test("a Guaranteed pod fits the quota and the LimitRange that it fitted before", async ({ s }) => {
    const hard = { "limits.cpu": "200m", "limits.memory": "128Mi", "requests.cpu": "200m", "requests.memory": "128Mi" };
    await s.create({ apiVersion: "v1", kind: "ResourceQuota", metadata: { name: "exact" }, spec: { hard } });
    const limits = [{ type: "Container", min: { cpu: "100m", memory: "64Mi" }, default: { cpu: "1", memory: "1Gi" } }];
    await s.create({ apiVersion: "v1", kind: "LimitRange", metadata: { name: "floor" }, spec: { limits } });
    await until("the quota", async () => (await s.get("resourcequotas", "exact")).status.hard);
    const resources = { limits: { cpu: "100m", memory: "64Mi" } };
    await s.create(
      make.job({
        tandem: { sidecars: "s" },
        containers: [shell("p", make.awaits("go"), { resources }), shell("s", answersTerm(0), { resources })],
      }),
    );
    const pod = await s.logged("s", "up");
    expect([pod.status.qosClass, (await s.get("resourcequotas", "exact")).status.used]).toEqual(["Guaranteed", hard]);
    await s.kubectl(["exec", pod.metadata.name, "--container=s", "--", "touch", "/shared/go"]);
    expect((await s.ended()).condition).toBe("Complete");
  });

  test.for([
    ["BestEffort", {}, {}],
    ["Burstable", { resources: { requests: { cpu: "10m" } } }, {}],
    [
      "Guaranteed",
      {},
      { resources: { limits: { cpu: "500m", memory: "128Mi" }, requests: { cpu: "500m", memory: "128Mi" } } },
    ],
  ] as const)("a %s pod stays so, with pod-level resources too", async ([qosClass, container, spec], { s }) => {
    const { condition, pod } = await s.run({ tandem: { sidecars: "s" }, containers: pair(container), pod: spec });
    expect([condition, pod.status.qosClass]).toEqual(["Complete", qosClass]);
  });

  test.for([
    ["wrapped", shell, { p: 7, own: 7, mesh: 7 }],
    ["native", commandless, { p: 7, own: 7 }],
  ] as const)(
    "a sidecar that a later webhook puts first is managed (%s)",
    async ([, mesh, expected], { s, onTestFinished }) => {
      onTestFinished(await installInjector(s, mesh("mesh", answersTerm(143))));
      for (const [name, tandem] of Object.entries({
        "by-primary": { primary: "p" },
        "by-name": { sidecars: "own, mesh" },
      })) {
        const { codes, pod } = await s.run({
          name,
          tandem,
          containers: [shell("p", "exit 7"), shell("own", answersTerm(0))],
        });
        expect(codes).toEqual(expected);
        expect(containerOf(pod, "p").command.filter((word) => word === "run")).toHaveLength(1);
      }
      expect(await s.warnings()).toEqual([]);
    },
  );

  test("a native sidecar, the user's names and paths, and rare fields are kept", async ({ s }) => {
    const native = shell("native", answersTerm(143), { restartPolicy: "Always" });
    const volumeMounts = [{ name: "tandem-bin", mountPath: "/.tandem" }];
    const shape = {
      containers: [
        shell("p", "test -z `ls /.tandem`", {
          volumeMounts,
          resizePolicy: [{ resourceName: "cpu", restartPolicy: "NotRequired" }],
        }),
        shell("tandem-install", answersTerm(0)),
      ],
      pod: {
        initContainers: [native],
        automountServiceAccountToken: false,
        hostnameOverride: "custom",
        volumes: ["shared", "tandem-bin"].map((name) => ({ name, emptyDir: {} })),
      },
    };
    const plain = await s.create(make.pod(shape), dryRun);
    const { condition, pod } = await s.run({ ...shape, tandem: { sidecars: "tandem-install native" } });
    expect([condition, containerOf(pod, "native"), pod.spec.hostnameOverride]).toEqual([
      "Complete",
      containerOf(plain, "native"),
      "custom",
    ]);
    expect(containerOf(pod, "p").resizePolicy).toEqual(containerOf(plain, "p").resizePolicy);
    expect(containerOf(pod, "p").command[0]).toBe("/.tandem-2/bin/tandem-agent");
  });

  test("a wrapped process sees the same arguments, environment, folder, files, signals and terminal", async ({ s }) => {
    const report =
      'printf "[%s]" "$0" "$@"; pwd; umask; env | grep -v ^HOSTNAME | sort; ls /proc/self/fd; grep -E "^(Sig(Blk|Ign)|Uid|Gid|Cap)" /proc/self/status; cat /proc/self/limits; tty';
    const more = {
      args: ["$(WORD)", "$$(WORD)", "two words", ""],
      env: [{ name: "WORD", value: "it's" }],
      workingDir: "/tmp",
    };
    for (const tty of [false, true]) {
      const containers = [
        shell("p", report, { ...more, tty, stdin: tty }),
        shell("alone", report, { ...more, tty, stdin: tty }),
        shell("s", answersTerm(0)),
      ];
      const { log } = await s.run({ name: `tty-${tty}`, tandem: { primary: "p", sidecars: "s" }, containers });
      expect(await log("alone")).toContain("[it's][$(WORD)][two words][]/tmp");
      expect(await log("p")).toBe(await log("alone"));
    }
  });

  test.for([
    [
      "key",
      { sidecar: "s" },
      'tandem.job/sidecar: "s" has a key that tandem does not know. Did you mean "tandem.job/sidecars"?',
    ],
    [
      "value",
      { sidecars: "s", strategy: "sentinal" },
      'tandem.job/strategy: "sentinal" is not one of auto, sentinel, pkill, native, watch. Did you mean "sentinel"?',
    ],
  ] as const)(
    "a misspelt %s is refused on a Job or a CronJob, and reported on a pod",
    async ([, tandem, message], { s }) => {
      const shape = { containers: pair(), pod: unscheduled };
      for (const object of [
        make.job({ ...shape, tandem }),
        make.job(shape, tandem),
        make.cronJob({ ...shape, tandem }),
        make.cronJob(shape, tandem),
      ]) {
        expect(await s.apply(object)).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
      }
      expect(await s.apply(make.pod({ ...shape, tandem }))).toMatchObject({
        code: 0,
        stderr: expect.stringContaining(message),
      });
      const pod = await s.get("pods", "pod");
      expect([pod.spec.containers.map((c) => c.command[0]), pod.spec.initContainers, pod.metadata.labels]).toEqual([
        ["sh", "sh"],
        undefined,
        undefined,
      ]);
      expect(await s.event("InvalidConfig")).toBe(`${message} See docs/troubleshooting.md#invalidconfig.`);
    },
  );

  test("a misspelt container is a warning at apply, and an event on the pod, the Job and the CronJob", async ({
    s,
  }) => {
    const containers = [shell("report", "true"), shell("proxy", answersTerm(0))];
    const applied = await s.apply(make.cronJob({ containers }, { sidecars: "proxi" }));
    expect(applied).toMatchObject({ code: 0, stderr: expect.stringContaining('Did you mean "proxy"?') });
    await s.kubectl(["create", "job", "job", "--from=cronjob/cron"]);
    for (const kind of ["Pod", "Job", "CronJob"])
      expect(await s.event("InvalidConfig", kind)).toContain('"proxi" names "proxi"');
    await s.kubectl(["annotate", "cronjob/cron", "--overwrite", "tandem.job/sidecars=proxy"]);
    expect((await s.ended()).condition).toBe("Complete");
  });

  test("a fault that is stored already blocks neither updates nor a CronJob's Job", async ({ s }) => {
    // The operator's own writes skip validation, which stands in for a CronJob from before the install.
    await s.kubectl([
      "create",
      "rolebinding",
      "before",
      "--clusterrole=cluster-admin",
      "--serviceaccount=tandem-system:tandem",
    ]);
    const cron = JSON.stringify(
      make.cronJob({ containers: pair(), pod: unscheduled, tandem: { sidecars: "s", grace: "soon" } }),
    );
    await until("the binding", () =>
      s.kubectl(["create", "--as=system:serviceaccount:tandem-system:tandem", "-f", "-"], cron),
    );
    await s.kubectl(["patch", "cronjob/cron", "--patch", '{"spec":{"schedule":"0 0 * * *"}}']);
    await s.kubectl(["create", "job", "job", "--from=cronjob/cron"]);
    await s.kubectl(["label", "job/job", "team=billing"]);
    await s.kubectl(["annotate", "job/job", "tandem.job/delay=1s"]);
    expect((await tryKubectl(["annotate", "-n", s.namespace, "job/job", "tandem.job/signal=NOPE"])).stderr).toContain(
      "is not a signal",
    );
    expect(await s.event("InvalidConfig", "CronJob")).toContain('tandem.job/grace: "soon" is not a duration');
  });

  test("risky choices are warned of", async ({ s }) => {
    const podFailurePolicy = { rules: [{ action: "FailJob", onExitCodes: { operator: "In", values: [137] } }] };
    const { code, stderr } = await s.apply(
      make.job({
        tandem: { sidecars: "s", strategy: "pkill" },
        containers: pair(),
        pod: unscheduled,
        job: { podFailurePolicy },
      }),
    );
    expect(code).toBe(0);
    expect(stderr).toMatch(/this Never pod fails[^]*Set containerName: p/);
    expect(await s.event("SidecarsManaged")).toContain("this Never pod fails");
  });

  test("Windows pods and pods that never end are left alone, with a warning", async ({ s }) => {
    const shape = { tandem: { sidecars: "s" }, containers: pair(), pod: unscheduled };
    const windows = await s.apply(make.pod({ ...shape, pod: { ...unscheduled, os: { name: "windows" } } }));
    expect(windows).toMatchObject({ code: 0, stderr: expect.stringContaining("This is a Windows pod") });
    await s.create(make.deployment(shape));
    await until("both warnings", async () => (await s.events()).length === 2);
    expect((await s.events()).map((e) => e.message).join()).toMatch(
      /Windows pod.*restartPolicy is Always|restartPolicy is Always.*Windows pod/,
    );
    expect((await s.list("pods")).map(({ spec }) => spec.initContainers)).toEqual([undefined, undefined]);
  });

  test("tandem's volumes do not hold up the cluster autoscaler, and the user's list is kept", async ({ s }) => {
    const key = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";
    const pod = make.pod({ tandem: { sidecars: "s" }, containers: pair() });
    pod.metadata.annotations[key] = "shared";
    const { metadata, spec } = await s.create(pod, dryRun);
    expect(metadata.annotations[key].split(",")).toEqual(spec.volumes.filter((v) => v.emptyDir).map((v) => v.name));
    expect(metadata.annotations[key]).toBe("shared,tandem-bin,tandem-state");
  });

  test("a pod that forges an owner, a plan and a relay changes nothing outside itself", async ({ s }) => {
    const shape = { tandem: { sidecars: "s" }, policy: "OnFailure" as const, containers: pair() };
    const victim = await s.create(
      make.job({ containers: pair(), policy: "OnFailure", job: { suspend: true, backoffLimit: 3 } }, { sidecars: "s" }),
    );
    const { metadata } = await s.create(make.pod(shape), dryRun);
    const liar = shell(
      "s",
      `echo 'tandem: stopped killed own-exit=999' > /dev/termination-log; printf '\\033[2J%09000d' 0 >> /dev/termination-log`,
    );
    const forged = make.pod({ ...shape, tandem: undefined, containers: [shell("p", "true"), liar] });
    Object.assign(forged.metadata, {
      labels: { "tandem.job/managed": "true" },
      annotations: {
        "status.tandem.job/plan": metadata.annotations["status.tandem.job/plan"],
        "status.tandem.job/relay": '{"codes":[]}',
        "status.tandem.job/rescue": "[",
      },
      ownerReferences: [
        { apiVersion: "batch/v1", kind: "Job", name: "job", uid: victim.metadata.uid, controller: true },
      ],
    });
    expect((await s.create(forged)).spec.initContainers).toBeUndefined();
    await s.event("SidecarsStopped");
    const after = await s.get("jobs", "job");
    expect([after.spec.backoffLimit, after.metadata.annotations, await s.events("Job")]).toEqual([
      3,
      victim.metadata.annotations,
      [],
    ]);
    expect(JSON.stringify(await s.events())).not.toMatch(/\\u001b|0{20}/);
  });

  test("a copy of a pod does not inherit its relayed outcome", async ({ s }) => {
    const pod = make.pod({
      tandem: { sidecars: "s" },
      containers: [commandless("p", "sleep 2; exit 3"), shell("s", answersTerm(0))],
    });
    pod.metadata.annotations["status.tandem.job/relay"] = '{"at":0,"codes":{"p":0}}';
    await s.create(pod);
    expect(codesOf(await s.podWhere("the end", (p) => p.status.phase === "Failed", "pod"))).toEqual({ p: 3, s: 3 });
  });

  test.for([
    ["get", "secrets", "default"],
    ["list", "secrets", "tandem-system"],
    ["create", "pods --subresource=exec", "default"],
    ["patch", "pods --subresource=status", "default"],
    ["delete", "pods", "default"],
    ["patch", "mutatingwebhookconfigurations/other", "default"],
  ])("the operator may not %s %s in %s", async ([verb = "", what = "", namespace = ""]) => {
    const { stdout } = await tryKubectl([
      "auth",
      "can-i",
      verb,
      ...what.split(" "),
      "-n",
      namespace,
      "--as=system:serviceaccount:tandem-system:tandem",
    ]);
    expect(stdout.trim()).toBe("no");
  });
});
