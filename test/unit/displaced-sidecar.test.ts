import { expect, test } from "vitest";
import { after, exited, running, time, view } from "../support/controller.ts";

test.for<[string, number, number, number, string]>([
  ["it answers the swap with 0", 59, 61, 0, "was running"],
  ["it answers with 143 at once", 60, 60, 143, "was running"],
  ["it answers with a failure of its own", 59, 63, 1, "was running"],
  ["it is killed", 59, 90, 137, "was running"],
  ["it had finished before", 58, 59, 0, "finished with"],
  ["it crashed in that second", 60, 60, 1, "failed by"],
  ["it crashes once its image is back", 62, 63, 1, "failed by"],
  ["the kubelet never saw the swap, and it crashes much later", 59, 200, 1, "failed by"],
])("the exit of a sidecar that got an idle stand-in at 60 s, when %s", ([, from, to, code, words]) => {
  const { terminated } = exited(code, to).state;
  const last = { state: { terminated: { ...terminated, startedAt: time(from) } } };
  const { events } = view({
    containers: [{ name: "p", command: ["work"] }, { name: "s" }],
    tandem: { primary: "p", strategy: "native", "ready/s": "1" },
    notes: { rescue: { s: { standIn: 60_400, image: "proxy:1" } } },
    states: { p: running, s: after(last, running) },
    now: 300,
  });
  const ofExit = events.filter(({ reason }) => /Sidecar(Restarted|Failed|Killed)/.test(reason));
  expect(ofExit.map(({ message }) => message.split(" ", 3).join(" "))).toEqual([`s ${words}`]);
});
