import { describe, expect, test } from "vitest";
import { containerOf } from "../../hack/lib/pods.ts";
import { after, exited, initializing, running, stepsOf, type View, view, waiting } from "../support/controller.ts";
import { injected } from "../support/planning.ts";

const p = { name: "p", command: ["work"] };
const noImage = waiting("ImagePullBackOff", "Back-off pulling image");
const noSecret = waiting("CreateContainerConfigError", 'secret "db" not found');
const creating = waiting("ContainerCreating");
const unready = (type: string) => ({ phase: "Pending", conditions: [{ type, status: "False" }] });

describe("the start deadline", () => {
  const look = (given: Partial<View>) =>
    view({ containers: [p], now: 23, states: {}, ...given, tandem: { "start-deadline": "20s", ...given.tandem } });
  const two = { containers: [p, { name: "s" }], tandem: { primary: "p", strategy: "watch" } };
  const refusal = exited(1, 20, "tandem: not-ready by=p attempt=1 after=19000 why=deadline for=s");
  const sentinel = {
    containers: [p, { name: "s", command: ["proxy"] }],
    tandem: { primary: "p" },
    policy: "OnFailure" as const,
  };

  test.for<[string, Partial<View>, string | undefined]>([
    [
      "the primary lacks a Secret",
      { states: { p: noSecret } },
      'p cannot start (CreateContainerConfigError): secret "db"',
    ],
    ["the kubelet may not have reported yet", { now: 22, states: { p: noSecret } }, undefined],
    ["the pod is not scheduled", { states: { p: noSecret }, status: { startTime: undefined } }, undefined],
    ["the primary runs", { states: { p: running } }, undefined],
    ["a later attempt cannot start", { policy: "OnFailure", states: { p: after(exited(1), noImage, 0) } }, undefined],
    ["one of two primaries runs", { containers: [p, { name: "q" }], states: { p: noImage, q: running } }, undefined],
    [
      "an init container is stuck",
      {
        pod: { initContainers: [{ name: "i" }] },
        states: { i: running, p: initializing },
        status: unready("Initialized"),
      },
      "i runs, but is not done",
    ],
    ...[initializing, { state: { running: { startedAt: new Date(20_000).toISOString() } } }].map(
      (i): [string, Partial<View>, undefined] => [
        "the kubelet is only passing through a native sidecar",
        {
          pod: { initContainers: [{ name: "i", restartPolicy: "Always" }] },
          states: { i, p: initializing },
          status: unready("Initialized"),
        },
        undefined,
      ],
    ),
    [
      "the agent waits in an init container, and keeps the deadline itself",
      {
        containers: [{ name: "p" }, { name: "s" }],
        tandem: { primary: "p", "ready/s": "1" },
        states: { s: running, "tandem-wait": running, p: initializing },
        status: unready("Initialized"),
      },
      undefined,
    ],
    ["the kubelet is busy starting it", { states: { p: creating } }, undefined],
    [
      "the pod has only just come",
      { states: { p: creating }, status: unready("PodReadyToStartContainers") },
      undefined,
    ],
    [
      "a later container's pull may hide a primary that runs",
      { ...two, states: { p: creating, s: creating } },
      undefined,
    ],
    [
      "a volume cannot be mounted",
      { ...two, now: 30, states: { p: creating, s: creating }, status: unready("PodReadyToStartContainers") },
      "p had not started",
    ],
    [
      "the agent has refused the work",
      { ...sentinel, now: 20, states: { p: after(refusal, running), s: noImage } },
      "s cannot start (ImagePull",
    ],
  ])("when %s", ([, given, cause]) => {
    const message = cause && expect.stringContaining(cause);
    expect(look(given).failure).toEqual(cause && expect.objectContaining({ reason: "StartDeadlineExceeded", message }));
  });

  const ran = {
    state: { terminated: { ...exited(143, 25).state.terminated, startedAt: new Date(23_000).toISOString() } },
  };
  test.for<[string, Partial<View>, string, boolean]>([
    ["had started", { states: { p: ran } }, "StartDeadlineExceeded", true],
    ["never did", { states: { p: exited(137, 25) } }, "StartDeadlineExceeded", false],
    ["was held by its agent", { ...sentinel, states: { p: ran } }, "StartDeadlineExceeded", false],
    ["was known to run", { states: { p: ran } }, "SidecarFailed", false],
  ])("the pod is failed, and its primary %s", ([, given, reason, isReported]) => {
    const failed = { reason, message: "why", at: 23_000 };
    const { events } = look({ ...given, notes: { failed }, status: { phase: "Failed" } });
    expect(events.some((event) => event.reason === "PrimaryInterrupted")).toBe(isReported);
  });

  test("a waiting agent is told the exact time, once", () => {
    const given = { ...sentinel, now: 1, states: { p: running, s: running } };
    const { relay } = look(given);
    expect([relay?.startBy, look({ ...given, notes: { relay } }).relay]).toEqual([20_000, undefined]);
  });

  test("the event comes from the pod's record, or from the agent's if the pod ended first", () => {
    const stored = { failed: { reason: "StartDeadlineExceeded", message: "why", at: 23_000 } };
    const ended = {
      ...sentinel,
      policy: "Never" as const,
      states: { p: refusal, s: exited(1, 20, "tandem: stopped") },
      status: { phase: "Failed" },
    };
    const messages = (given: Partial<View>) =>
      look(given)
        .events.filter((e) => e.reason === "StartDeadlineExceeded")
        .map((e) => e.message);
    expect([messages({ ...ended, notes: stored }), messages(ended)]).toEqual([
      ["why"],
      [expect.stringContaining("start-deadline of 20s, so the pod is failed. s was not ready.")],
    ]);
  });
});

describe("a sidecar that does not start or that fails", () => {
  type Case = Partial<View> & { s?: object };
  const look = ({ s, ...given }: Case) =>
    view({ containers: [p, { name: "s", ...s }], states: {}, ...given, tandem: { primary: "p", ...given.tandem } });
  const fail = { "on-sidecar-failure": "fail" };
  const watched = { ...fail, strategy: "watch" };
  const ownSecret = { envFrom: [{ secretRef: { name: "db" } }] };
  const crashing = after(exited(1), waiting("CrashLoopBackOff"));
  const gaveUp = exited(1, 10, "tandem: not-ready by=p attempt=1 after=9000 why=timeout for=s");
  const held = (s: object) => ({ states: { p: initializing, s } });

  test.for<[string, Case, string | undefined]>([
    ["a stand-in can let the primary start", held(crashing), undefined],
    [
      "none can, and its crash would have failed the pod",
      { ...held(crashing), s: { command: ["x"] }, tandem: { strategy: "native" } },
      "StartDeadlineExceeded",
    ],
    [
      "it lacks a Secret, and retries would have failed the Job",
      { ...held(noSecret), s: ownSecret, policy: "OnFailure" },
      "StartDeadlineExceeded",
    ],
    ["it lacks a Secret, and the pod would have stayed", { ...held(noSecret), s: ownSecret }, undefined],
    [
      "the primary lacks that Secret too",
      {
        ...held(noSecret),
        policy: "OnFailure",
        containers: [
          { ...p, ...ownSecret },
          { name: "s", ...ownSecret },
        ],
      },
      undefined,
    ],
    ["it is to count, and a native one never ran", { ...held(noImage), tandem: fail }, "SidecarFailed"],
    ["it is to count, and still has time", { ...held(noImage), tandem: fail, now: 59 }, undefined],
    [
      "it is to count, and the primary failed by itself",
      { states: { p: exited(7), s: noImage }, tandem: watched },
      undefined,
    ],
    [
      "it is to count, and the primary's agent gave up on it",
      { states: { p: gaveUp, s: noImage }, s: { command: ["x"] }, tandem: fail, now: 11 },
      "SidecarFailed",
    ],
    ["it is to count, and a watched one never ran", { states: { s: noImage }, tandem: watched }, "SidecarFailed"],
    [
      "it is to count, and a watched one crashed",
      { states: { p: running, s: exited(3) }, tandem: watched },
      "SidecarFailed",
    ],
    [
      "it is to count, and a native one crashed",
      { states: { p: running, s: crashing }, tandem: fail },
      "SidecarFailed",
    ],
    [
      "it is to count, and the pod restarts it",
      { states: { p: running, s: crashing }, tandem: fail, policy: "OnFailure" },
      undefined,
    ],
    ["it is not to count", { states: { p: running, s: crashing } }, undefined],
    [
      "nothing can end it after a failure",
      {
        states: { p: exited(7), s: noSecret },
        s: { command: ["x"] },
        policy: "Never",
        missed: true,
        notes: { rescue: { s: { standIn: 0 } } },
      },
      "SidecarRescued",
    ],
  ])("the pod is failed, or not, when %s", ([, given, reason]) => {
    expect(look(given).failure?.reason).toBe(reason);
  });

  test("no stand-in hides a sidecar whose failure is to count", () => {
    expect(stepsOf(look({ states: { s: noImage }, tandem: watched, now: 11 }))).toBe("");
  });

  test.for<[string, object, string]>([
    ["before the primary has started", initializing, ""],
    ["once it has", running, "s restore"],
    ["once it has ended", exited(0), ""],
  ])("an idle stand-in gives way to the real image, or not, %s", ([, state, expected]) => {
    const notes = { rescue: { s: { standIn: 60_000, image: "proxy:1" } } };
    const given = { s: { image: "agent:1" }, pod: {}, tandem: { strategy: "native", "ready/s": "1" }, notes };
    expect(stepsOf(look({ ...given, states: { p: state, s: running } }))).toBe(expected);
  });

  test("a bad flag gives one event, with the end of the termination message", () => {
    const said = exited(2, 10, `${"usage ".repeat(99)}\nunknown flag: --prot\u001b`);
    const { events } = look({
      policy: "OnFailure",
      states: { p: running, s: after(said, said, 5) },
      tandem: { "ready/s": "1" },
    });
    expect(events.slice(1)).toMatchObject([
      { reason: "SidecarFailed", message: expect.stringContaining('unknown flag: --prot\\u001b"') },
    ]);
  });

  test.for<[string, object, object, boolean]>([
    ["a sentinel's 1", { command: ["x"] }, exited(0, 11, "tandem: stopped own-exit=1"), true],
    ["a sentinel's 143", { command: ["x"] }, exited(0, 11, "tandem: stopped own-exit=143"), false],
    ["a failed hook", { command: ["x"] }, exited(0, 11, "tandem: stop-failed hook\ntandem: stopped own-exit=0"), true],
    ["a native sidecar's 1", {}, exited(1, 11), true],
    ["a native sidecar's 143", {}, exited(143, 11), false],
    ["a crash before the stop", {}, exited(1, 5), false],
  ])("SidecarStopFailed for %s: %s", ([, s, state, warned]) => {
    const { events } = look({ s, states: { p: exited(0), s: state }, status: { phase: "Succeeded" } });
    expect(events.some(({ reason }) => reason === "SidecarStopFailed")).toBe(warned);
  });
});

describe("a sidecar that arrives native", () => {
  const mesh = { name: "mesh", restartPolicy: "Always", startupProbe: { tcpSocket: { port: 1 } } };
  const plan = (tandem: Record<string, string>, containers: object[] = [p]) =>
    injected({ tandem, containers, pod: { initContainers: [mesh] } });

  test.for<[Record<string, string>, boolean, string | undefined]>([
    [{ primary: "p" }, false, undefined],
    [{ primary: "p", "signal/mesh": "USR1" }, true, undefined],
    [{ sidecars: "mesh", signal: "USR1" }, true, undefined],
    [{ sidecars: "mesh", delay: "1s" }, true, undefined],
    [{ primary: "p", signal: "USR1" }, false, "only if tandem.job/sidecars lists it"],
    [{ primary: "p", "on-sidecar-failure": "fail" }, false, "only if tandem.job/sidecars lists it"],
    [{ primary: "p", "strategy/mesh": "pkill" }, false, "native already"],
    [{ primary: "p", "on-retry/mesh": "restart" }, false, "keeps a native sidecar running"],
    [{ primary: "p", strategy: "watch", "signal/mesh": "USR1" }, false, "watch changes no container"],
  ])("with %j is changed: %s", ([tandem, changed, warning]) => {
    const { plan: found, pod } = plan(tandem);
    expect(JSON.stringify(containerOf(pod, "mesh")) !== JSON.stringify(mesh)).toBe(changed);
    expect(found.warnings).toEqual(warning ? [expect.stringContaining(warning)] : []);
  });

  test("is not reached by a general key that was written for another sidecar", () => {
    const { plan: found, pod } = plan({ primary: "p", signal: "USR1" }, [p, { name: "haproxy" }]);
    expect([containerOf(pod, "mesh"), found.warnings]).toEqual([mesh, []]);
  });
});

test("primary alone warns of Airflow's XCom sidecar", () => {
  const containers = [{ name: "base" }, { name: "airflow-xcom-sidecar" }, { name: "s" }];
  const warnings = (more: object) => injected({ tandem: { primary: "base", ...more }, containers }).plan.warnings;
  expect([warnings({}), warnings({ sidecars: "s" })]).toEqual([[expect.stringContaining("XCom")], []]);
});

describe("a primary that exits with 0 at 10 s, as the pod may be getting a new sandbox", () => {
  const ran = (from: number, to: number) => ({
    state: { terminated: { ...exited(0, to).state.terminated, startedAt: new Date(from * 1000).toISOString() } },
  });
  const native = [p, { name: "s" }];
  const relayed = [{ name: "p" }, { name: "s", command: ["proxy"] }];
  const installedAgain = { "tandem-install": after(ran(0, 0), ran(10, 11)) };

  test.for<[string, Partial<View>, boolean]>([
    ["a native sidecar starts again, with no last state", { states: { s: { ...ran(10, 11), restartCount: 1 } } }, true],
    ["that sidecar restarts by itself", { states: { s: after(ran(0, 10), ran(10, 11)) } }, false],
    ["that sidecar had restarted before", { states: { s: { ...ran(5, 12), restartCount: 1 } } }, false],
    ["that sidecar runs once", { states: { s: ran(0, 12) } }, false],
    ["the installer runs again", { containers: relayed, states: installedAgain }, true],
    ["it ran again before", { containers: relayed, states: { "tandem-install": after(ran(0, 0), ran(5, 5)) } }, false],
    ["the primary is wrapped", { containers: [p, relayed[1]], states: installedAgain }, false],
    ["the pod restarts nothing", { containers: relayed, states: installedAgain, policy: "Never" }, false],
    [
      "the pod has an init container of its own",
      { pod: { initContainers: [{ name: "i" }] }, states: { i: installedAgain["tandem-install"] } },
      false,
    ],
  ])("%s", ([, given, isReported]) => {
    const states = { p: exited(0), ...given.states };
    const { events } = view({ containers: native, policy: "OnFailure", tandem: { primary: "p" }, ...given, states });
    expect(events.some(({ reason }) => reason === "PrimaryInterrupted")).toBe(isReported);
  });

  test.for<[string, object, boolean]>([
    ["the primary is retried", {}, true],
    ["the retry is over by the time that the operator looks", { p: after(exited(143), exited(0, 12)) }, true],
    ["the primary has ended for good", { p: exited(0) }, false],
    ["the sandbox is the same", { "tandem-install": ran(0, 0) }, false],
    [
      "it had finished long before",
      { p: after(exited(143, 99), running), "tandem-install": after(ran(0, 0), ran(99, 99)) },
      false,
    ],
  ])("a watched sidecar does so too, and %s", ([, change, isReported]) => {
    const states = { p: after(exited(143), running), s: running, w: exited(0), ...installedAgain, ...change };
    const containers = [...relayed, { name: "w" }];
    const { events } = view({ containers, policy: "OnFailure", tandem: { primary: "p", strategy: "watch" }, states });
    const reported = events.filter(({ reason }) => reason === "SidecarFailed").map(({ message }) => message);
    expect(reported).toEqual(isReported ? [expect.stringContaining("as w exited with 0")] : []);
  });
});

test.for([
  [true, { "signal/s": "HUP" }, true],
  [true, { "ready/s": "8000" }, true],
  [true, {}, false],
  [false, { "signal/s": "HUP" }, false],
] as const)(
  "a sidecar that arrived native is said to lack its options (missed: %s, %j)",
  ([missed, options, isSaid]) => {
    const pod = { initContainers: [{ name: "s", restartPolicy: "Always" }] };
    const states = { p: running, s: running };
    const [managed] = view({ containers: [p], pod, tandem: { primary: "p", ...options }, missed, states }).events;
    expect(managed?.message.endsWith("The webhook did not set up s, so its options do not apply.")).toBe(isSaid);
  },
);
