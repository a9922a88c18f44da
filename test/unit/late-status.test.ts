import { describe, expect, test } from "vitest";
import { nextActiveDeadline } from "../../src/intervene/confirmation.ts";
import { exited, initializing, running, type View, view, waiting } from "../support/controller.ts";

const p = { name: "p", command: ["work"] };
const noImage = waiting("ImagePullBackOff");
const noSecret = waiting("CreateContainerConfigError");

describe("a status that may be late, since the operator reached the API server only at 100 s", () => {
  const withSidecar = (tandem: object = {}, s: object = {}) => ({
    containers: [p, { name: "s", ...s }],
    tandem: { primary: "p", ...tandem },
  });
  const acts = (given: View) => {
    const { failure, steps } = view(given);
    return failure?.reason ?? steps.find(({ kind }) => kind !== "wait")?.kind;
  };

  test.for<[string, View, string]>([
    [
      "the start deadline",
      { containers: [p], tandem: { "start-deadline": "20s" }, states: { p: noSecret } },
      "StartDeadlineExceeded",
    ],
    [
      "a sidecar that holds the primary",
      {
        ...withSidecar({}, { envFrom: [{ secretRef: { name: "db" } }] }),
        policy: "OnFailure",
        states: { p: initializing, s: noSecret },
      },
      "StartDeadlineExceeded",
    ],
    [
      "a sidecar that has to run",
      { ...withSidecar({ strategy: "watch", "on-sidecar-failure": "fail" }), states: { p: running, s: noImage } },
      "SidecarFailed",
    ],
    ["an idle stand-in", { ...withSidecar(), states: { p: initializing, s: noImage } }, "check"],
  ])("is not acted on for 30 s: %s", ([, given, action]) => {
    expect([129, 130].map((now) => acts({ ...given, connectedAt: 100, now }))).toEqual([undefined, action]);
    expect(view({ ...given, connectedAt: 100, now: 101 }).wakeAt).toBe(130_000);
  });

  test("holds up neither a pod that has started since, nor a failure that the status shows", () => {
    const status = { startTime: new Date(100_000).toISOString() };
    const young = { containers: [p], tandem: { "start-deadline": "5s" }, states: { p: noSecret }, status };
    const crashed = {
      ...withSidecar({ strategy: "watch", "on-sidecar-failure": "fail" }),
      states: { p: running, s: exited(3) },
    };
    expect([young, crashed].map((given) => acts({ ...given, connectedAt: 100, now: 108 }))).toEqual([
      "StartDeadlineExceeded",
      "SidecarFailed",
    ]);
  });
});

describe("a pod that is overdue at 50 s, whose kubelet is asked for a new status", () => {
  type Case = { now: number; reported?: number; asked?: boolean; i?: object };
  const next = ({ now, reported, asked = true, i = running }: Case) => {
    const { overdue, failure, wakeAt } = view({
      containers: [p],
      pod: { initContainers: [{ name: "i" }] },
      tandem: { "start-deadline": "47s" },
      states: { p: initializing, i },
      status: {
        phase: "Pending",
        conditions: [{ type: "Initialized", status: "False", observedGeneration: reported }],
      },
      metadata: { generation: asked ? 2 : 1 },
      notes: asked ? { overdue: 50_000 } : {},
      now,
    });
    return overdue ? "ask" : failure ? "fail" : wakeAt;
  };

  test.for<[string, Case, string | number | undefined]>([
    ["it is not due yet", { now: 49, reported: 1, asked: false }, 50_000],
    ["it is due", { now: 50, reported: 1, asked: false }, "ask"],
    ["the kubelet is too old to answer", { now: 50, asked: false }, "fail"],
    ["it answers at once", { now: 52, reported: 2 }, "fail"],
    ["it answers slowly", { now: 53, reported: 2 }, 65_000],
    ["it has, and the pod is still held", { now: 65, reported: 2 }, "fail"],
    ["it does not answer, and an init container ran", { now: 999, reported: 1 }, undefined],
    ["it does not answer, and one could not start", { now: 999, reported: 1, i: noImage }, undefined],
    ["it may be waiting for a volume", { now: 51, reported: 1, i: initializing }, 65_000],
    ["it may still be", { now: 65, reported: 1, i: initializing }, "fail"],
  ])("%s", ([, given, expected]) => {
    expect(next(given)).toBe(expected);
  });

  test("the request takes at most a second from the pod's own deadline", () => {
    const lowered = [undefined, 600, 1].map((own) =>
      nextActiveDeadline({ spec: { containers: [], activeDeadlineSeconds: own } }),
    );
    expect(lowered).toEqual([2 ** 31 - 2, 599, 1]);
  });
});
