import { describe, expect, test } from "vitest";
import { limits } from "../../hack/compare/limits.ts";
import { verdictOf } from "../../hack/compare/verdict.ts";
import { draw } from "../../hack/jobgen/draw.ts";
import { outcomeOf, recordPod } from "../../hack/jobgen/outcome.ts";
import { recipeWith } from "../support/recipes.ts";

const attempt = (more = {}) => ({ signals: [], preceded: [], missed: [], ...more });
/** One attempt for each list of signals. */
const attempts = (...signals: string[][]) => ({ attempts: signals.map((list) => attempt({ signals: list })) });
const seen = (more = {}) => ({ sidecars: { s: { native: false, wrapped: false, runs: 1, codes: [], ...more } } });

const worked = {
  settled: true,
  ...attempts([]),
  work: 1,
  unready: false,
  firstCode: 0,
  lastCode: 0,
  startedAfterCancellation: false,
  wrapped: false,
  sharesProcesses: false,
  ...seen(),
  reasons: [],
  warnings: [],
};
const failed = { ...worked, work: 0, firstCode: 7, lastCode: 7 };
const stopped = { ...worked, work: 0, ...attempts(["TERM"]) };
const retried = { ...worked, ...attempts([], []), firstCode: 7 };
const unstarted = { work: 0, attempts: [], firstCode: undefined, lastCode: undefined };
const complete = { condition: "Complete" };
const retry = { ending: "succeeds on a retry", policy: "OnFailure", failures: 1 };
const missedOnRetry = { attempts: [attempt(), attempt({ missed: ["s"] })] };

/** The twin's outcome, and how the annotated Job's differs from it. */
const judge = (traits, without, change): string => {
  const verdict: any = verdictOf(recipeWith(traits), without, { ...without, ...change });
  return (verdict.harms ?? verdict.causes ?? [verdict.kind]).join(", ");
};

describe("the comparison's verdict", () => {
  const fails = { ending: "fails", policy: "OnFailure", failures: 2, backoffLimit: 2 };
  const crashTakesOne = { ...fails, failures: 1, sidecar: { behaviour: "crashes during the work" } };
  const failedTwice = { ...failed, ...attempts([], []), condition: "Failed" };
  const failedThrice = { ...failed, ...attempts([], [], ["TERM"]), lastCode: 143, condition: "Failed" };
  const failsInTwoPods = { ending: "fails", failures: 1, backoffLimit: 1 };
  const probed = { sidecar: { probes: { readiness: "tcp" } } };
  const tooEarly = { attempts: [attempt({ preceded: ["s"] })] };
  const hooked = { ending: "deleted", primary: { preStop: "exec" } };
  const misses = { ending: "misses its start deadline" };
  const races = { ending: "races its start deadline" };
  const late = { ...unstarted, condition: "Failed", reasons: ["StartDeadlineExceeded"] };

  test.for([
    ["same", {}, worked, complete],
    ["refused", {}, worked, { refusal: "denied" }],
    ["never ends", {}, worked, { settled: false }],
    ["work lost", {}, worked, { ...complete, work: 0 }],
    ["work repeated, more attempts", {}, worked, { ...complete, work: 2, ...attempts([], []) }],
    ["false failure", {}, worked, { condition: "Failed" }],
    ["another code", {}, worked, { ...complete, lastCode: 1 }],
    ["other signals", {}, worked, { ...complete, ...attempts(["HUP"]) }],
    ["not Ready", {}, worked, { unready: true }],
    ["sidecar absent", {}, worked, { attempts: [attempt({ missed: ["s"] })] }],
    ["sidecar absent", retry, retried, missedOnRetry],
    ["started before its sidecar", probed, worked, tooEarly],
    ["same", {}, worked, tooEarly],
    ["same", { ...probed, strategy: "watch" }, worked, tooEarly],
    ["same", { ...probed, startTimeoutSeconds: 3 }, worked, tooEarly],
    ["same", fails, failedThrice, { ...attempts([], []), lastCode: 7 }],
    ["same", fails, failedThrice, { attempts: [attempt(), attempt(), attempt({ missed: ["s"] })] }],
    ["fewer attempts", fails, failedThrice, attempts([])],
    ["more attempts", fails, failedThrice, attempts([], [], [], [])],
    ["same", crashTakesOne, failedTwice, attempts([], [], [])],
    ["more attempts", crashTakesOne, failedTwice, attempts([], [], [], [])],
    ["false success", fails, failedThrice, complete],
    ["another code", fails, failedThrice, { firstCode: 1 }],
    ["same", failsInTwoPods, failed, attempts([], [])],
    ["fewer attempts", failsInTwoPods, failed, {}],
    ["more attempts", failsInTwoPods, failed, attempts([], [], [])],
    ["same", { ending: "deleted" }, stopped, { firstCode: undefined, lastCode: undefined }],
    ["other signals", { ending: "deleted" }, stopped, attempts([])],
    ["other signals", { ending: "deadline" }, stopped, attempts(["TERM", "TERM"])],
    ["same", { ending: "deleted early" }, stopped, unstarted],
    ["started after cancellation", { ending: "deadline early" }, stopped, { startedAfterCancellation: true }],
    ["same", misses, worked, late],
    ["same", { ...misses, init: "stuck" }, { ...worked, ...unstarted }, late],
    ["started after its start deadline", misses, worked, complete],
    ["never ends", misses, worked, { ...unstarted, settled: false }],
    ["failed in silence", misses, worked, { ...late, reasons: [] }],
    ["same", races, worked, late],
    ["same", races, worked, complete],
    ["work lost, false failure, other signals", races, worked, { ...late, ...attempts(["TERM"]) }],
    ["inconclusive", {}, { ...worked, settled: false }, {}],
    ["inconclusive", {}, failed, {}],
    ["inconclusive", { ending: "deleted", primary: { preStop: "signals PID 1" } }, stopped, attempts(["TERM", "USR1"])],
    ["inconclusive", { ending: "evicted" }, { ...worked, ...attempts([], ["TERM"]) }, attempts(["TERM"], [])],
    ["inconclusive", hooked, stopped, attempts(["TERM", "preStop"])],
    ["other signals", hooked, { ...stopped, ...attempts(["TERM", "preStop"]) }, attempts(["TERM"])],
    ["inconclusive", {}, { ...worked, unready: true }, {}],
    ["inconclusive", retry, { ...retried, ...missedOnRetry }, {}],
  ] as const)("%s (%#)", ([expected, traits, without, change]) => {
    expect(judge(traits, without, change)).toBe(expected);
  });

  const cure = { warnings: ["Use tandem.job/strategy: watch."] };
  const held = { ...unstarted, ...seen({ native: true }), settled: false, reasons: ["SidecarStuck"] };
  const killed = { ...stopped, ...attempts([]), firstCode: 137, lastCode: 137 };

  // Each limit, and then a near miss that it must not explain. One that tandem can see has a cure.
  const atLimits = [
    {
      traits: { ending: "deleted", primary: { onTerm: "has no handler" } },
      without: killed,
      change: { wrapped: true, firstCode: 143, lastCode: 143 },
      miss: { change: { wrapped: false }, harms: "another code" },
    },
    {
      traits: { ending: "deleted", policy: "OnFailure" },
      without: stopped,
      change: { wrapped: true, firstCode: 143, lastCode: 143 },
      miss: { traits: { ending: "deleted", policy: "OnFailure", init: "quick" }, harms: "another code" },
    },
    {
      traits: { ending: "deleted", primary: { preStop: "signals PID 1" } },
      without: { ...stopped, ...attempts(["TERM", "USR1"]) },
      change: { sharesProcesses: true, ...attempts(["TERM"]) },
      miss: { change: { sharesProcesses: false }, harms: "other signals" },
    },
    {
      traits: { sidecar: { strategy: "pkill", onTerm: "exits with 143" } },
      change: { condition: "Failed", ...seen({ codes: [143] }), ...cure },
      miss: { traits: { sidecar: { strategy: "pkill" } }, harms: "false failure" },
    },
    {
      traits: { policy: "OnFailure", sidecar: { strategy: "pkill", onTerm: "carries on", command: "own" } },
      change: { settled: false, reasons: ["SidecarStuck"], ...seen({ codes: [137] }), ...cure },
      miss: {
        traits: { policy: "OnFailure", sidecar: { strategy: "pkill", onTerm: "carries on" } },
        harms: "never ends",
      },
    },
    {
      traits: { ending: "short deadline" },
      change: { ...unstarted, condition: "Failed", ...cure },
      miss: { traits: {}, harms: "work lost, false failure, fewer attempts" },
    },
    {
      traits: { ...retry, sidecar: { behaviour: "stalls if restarted", probes: { readiness: "tcp" } } },
      without: retried,
      change: { ...missedOnRetry, ...seen({ runs: 2 }), ...cure },
      miss: { traits: { ...retry, sidecar: { behaviour: "slow", slowSeconds: 5 } }, harms: "sidecar absent" },
    },
    {
      traits: { ...retry, sidecar: { behaviour: "crashes if restarted" } },
      without: retried,
      change: { ...attempts([]), work: 0, condition: "Failed", ...seen({ runs: 3 }), ...cure },
      miss: { change: seen(), harms: "work lost, false failure, fewer attempts" },
    },
    {
      traits: { sidecar: { behaviour: "late image" } },
      change: {
        attempts: [attempt({ missed: ["s"] })],
        warnings: ["s was running when tandem replaced its image. Set watch."],
      },
      miss: { change: cure, harms: "sidecar absent" },
      unwarned: "sidecar absent",
    },
    {
      traits: { sidecar: { behaviour: "hangs once", onTerm: "has no handler" } },
      change: { work: 0, settled: false, ...seen({ native: true }), ...cure },
      miss: { traits: { sidecar: { behaviour: "hangs once" } }, harms: "never ends, work lost" },
    },
    {
      traits: { sidecar: { behaviour: "missing Secret" } },
      change: { ...held, ...cure },
      miss: { traits: { sidecar: { behaviour: "missing image" } }, harms: "never ends, work lost, fewer attempts" },
    },
  ];

  test.for(limits.map((limit, n) => [limit.name, atLimits[n]] as const))("the limit: %s", ([name, example]) => {
    const { traits, without = worked, change, miss, unwarned = "no cure named" }: any = example;
    expect(judge(traits, without, change)).toBe(name);
    expect(judge(miss.traits ?? traits, without, { ...change, ...miss.change })).toBe(miss.harms);
    expect(judge(traits, without, { ...change, warnings: [] })).toBe(change.warnings ? unwarned : name);
    expect(judge({ ...traits, strategy: "watch" }, without, change)).toBe(miss.harms);
  });

  test("a primary that a probe stops keeps its 0 beside a sentinel that runs on", () => {
    const hangs = { ...retry, ending: "hangs once" };
    const without = { ...retried, ...attempts(["TERM"], []), firstCode: 0 };
    const change = { wrapped: true, firstCode: 143 };
    expect(judge(hangs, without, { ...change, ...seen({ wrapped: true }) })).toBe("another code");
    expect(judge(hangs, without, { ...change, ...seen({ native: true }) })).toBe(limits[1]?.name);
    for (const noHook of [{ graceSeconds: 0 }, { sidecar: { strategy: "watch" } }])
      expect(judge({ ...hangs, ...noHook }, without, { ...change, ...seen({ wrapped: true }) })).toBe(limits[1]?.name);
  });

  test("a hung native sidecar is the same limit in a Job that would have failed", () => {
    const traits = { ...fails, sidecar: { behaviour: "hangs once", onTerm: "carries on" } };
    const change = { ...attempts([]), condition: undefined, settled: false, ...seen({ native: true }), ...cure };
    expect(judge(traits, failedThrice, change)).toBe(limits.at(-2)?.name);
  });

  test("a held pod is at the same limit once the operator has failed it", () => {
    const { traits, change } = atLimits.at(-1) as any;
    expect(judge(traits, worked, { ...change, settled: true, condition: "Failed" })).toBe(limits.at(-1)?.name);
  });

  test("a limit does not hide a harm that it does not explain", () => {
    const { traits, change } = atLimits[3] as any;
    expect(judge(traits, worked, { ...change, work: 0 })).toBe("work lost");
  });

  test("a sidecar's own crash is no harm only if it fails the twin's pod too", () => {
    const traits = { strategy: "watch", sidecar: { behaviour: "crashes at its start" } };
    const crashed = seen({ codes: [1] });
    const change = { condition: "Failed", ...crashed };
    expect(judge(traits, { ...worked, ...crashed }, change)).toBe("a sidecar's own crash fails a Never pod");
    expect(judge(traits, worked, change)).toBe("false failure");
  });

  test("a watched sidecar may stay only if nothing can safely end it, and tandem reports it", () => {
    const sidecar = { command: "own", user: "adds a capability" };
    const stays = (more, reasons = ["SidecarStuck"]) =>
      judge({ strategy: "watch", sidecar: { ...sidecar, ...more } }, worked, { settled: false, reasons });
    expect(stays({})).toBe("a watched sidecar that nothing can safely end keeps running");
    expect(stays({}, [])).toBe("never ends");
    for (const more of [{ user: "root" }, { command: "given" }, { options: { signal: "HUP" } }])
      expect(stays(more)).toBe("never ends");
  });

  test("a hang behind a missing Secret is no harm only if the twin has it too, and tandem reports it", () => {
    const traits = { strategy: "watch", sidecar: { behaviour: "missing Secret" } };
    const waiting = seen({ waiting: "CreateContainerConfigError" });
    const twin = { ...worked, ...waiting };
    const change = { settled: false, reasons: ["SidecarStuck"], ...waiting };
    expect(judge(traits, twin, change)).toBe("a sidecar that the kubelet cannot create keeps the pod");
    expect(judge(traits, worked, change)).toBe("never ends");
    expect(judge(traits, twin, { ...change, reasons: [] })).toBe("never ends");
    expect(judge({ ...traits, sidecar: { behaviour: "missing image" } }, twin, change)).toBe("never ends");
  });
});

describe("the primary's first code", () => {
  const exit = (containerID: string, exitCode: number) => ({ terminated: { containerID, exitCode } });
  const retried = { restartCount: 1, state: exit("b", 0) };

  test.for([
    ["is read from its only exit", [{ restartCount: 0, state: exit("a", 7) }], 7],
    ["is read while the retry runs", [{ restartCount: 1, state: { running: {} }, lastState: exit("a", 7) }], 7],
    ["is kept when a later status drops it", [{ restartCount: 0, state: exit("a", 7) }, retried], 7],
    ["is unknown, and not the retry's, when no status showed it", [retried], undefined],
  ] as const)("%s", ([, statuses, code]) => {
    const record = { pods: new Map(), events: new Map(), journal: [] };
    for (const status of statuses) {
      const pod = { spec: { containers: [] }, status: { containerStatuses: [{ name: "p", ...status }] } };
      recordPod(record, pod as any, false);
    }
    expect(outcomeOf(record, [], true).firstCode).toBe(code);
  });
});

test("the journal is read attempt by attempt", () => {
  const journal = [
    "p start",
    "p precedes s",
    "s start",
    "p signal TERM",
    "s start",
    "p start",
    "p misses s",
    "p misses s",
  ];
  const outcome = outcomeOf({ pods: new Map(), events: new Map(), journal }, ["s"], true);
  expect(outcome.attempts).toEqual([attempt({ preceded: ["s"], signals: ["TERM"] }), attempt({ missed: ["s"] })]);
  expect(outcome.sidecars.s?.runs).toBe(2);
});

describe("the generator", () => {
  const recipes = Array.from({ length: 1500 }, (_, index) => draw(1, index));
  const sidecars = recipes.flatMap((r) => r.sidecars);
  const kinds = (values: unknown[]) => new Set(values).size;

  test("gives the same Job for the same seed and index, and another for another seed", () => {
    expect(draw(1, 5)).toEqual(recipes[5]);
    expect(draw(2, 5)).not.toEqual(recipes[5]);
  });

  test.for(["all", "watch", "faults"] as const)("draws watch and sidecars that arrive native under %s", (profile) => {
    const drawn = Array.from({ length: 200 }, (_, index) => draw(1, index, profile));
    const watched = drawn.filter((r) => r.strategy === "watch" && r.sidecars.every((s) => s.strategy === "auto"));
    expect(watched.length).toBeGreaterThan(profile === "watch" ? 199 : 10);
    expect(drawn.some((r) => r.sidecars.some((s) => s.arrivesNative))).toBe(true);
  });

  test("reaches every ending, behaviour, strategy and option", () => {
    expect(kinds(recipes.map((r) => r.ending))).toBe(12);
    expect(kinds(sidecars.map((s) => s.behaviour))).toBe(15);
    // Only sentinel needs a command.
    expect(kinds(sidecars.map((s) => `${s.strategy} ${s.command}`))).toBe(19);
    const commandless = sidecars.filter((s) => s.command === "absent" && s.strategy === "auto");
    expect([...new Set(commandless.flatMap((s) => Object.keys(s.options)))].sort()).toEqual([
      "delay",
      "grace",
      "on-retry",
      "quit",
      "ready",
      "signal",
    ]);
  });
});
