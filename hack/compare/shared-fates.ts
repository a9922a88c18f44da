import type { Outcome } from "../jobgen/outcome.ts";
import { crashes, isWatched, neverRuns, type Recipe } from "../jobgen/recipe.ts";
import type { Harm } from "./harms.ts";
import { someSidecar } from "./limits.ts";

/** A bad end that the twin has too, for the same cause. */
export interface SharedFate {
  name: string;
  explains: Harm[];
  applies(recipe: Recipe, without: Outcome, annotated: Outcome): boolean;
}

export const sharedFates: SharedFate[] = [
  {
    // However the twin's other containers end, its pod fails too, and its Job makes another.
    name: "a sidecar's own crash fails a Never pod",
    explains: ["false failure", "work repeated", "more attempts"],
    applies: (recipe, without, annotated) =>
      recipe.policy === "Never" &&
      annotated.attempts.length <= recipe.backoffLimit + 1 &&
      someSidecar(
        recipe,
        annotated,
        ({ name, behaviour }, { native, codes }) =>
          crashes(behaviour) && !native && codes[0] === 1 && without.sidecars[name]?.codes[0] === 1,
      ),
  },
  {
    name: "watch ends no sidecar where another's crash would make the Job repeat its work",
    explains: ["never ends"],
    applies: (recipe, without, annotated) =>
      recipe.policy === "Never" &&
      recipe.backoffLimit > 0 &&
      annotated.reasons.includes("SidecarStuck") &&
      annotated.work === 1 &&
      without.condition === undefined &&
      someSidecar(recipe, annotated, (s, { codes }) => isWatched(recipe, s) && crashes(s.behaviour) && codes[0] === 1),
  },
  {
    // No stand-in can run its command, wrapping could cost it a capability, and TERM could fail the good work.
    name: "a watched sidecar that nothing can safely end keeps running",
    explains: ["never ends"],
    applies: (recipe, without, annotated) =>
      annotated.reasons.includes("SidecarStuck") &&
      annotated.work === 1 &&
      without.condition === undefined &&
      someSidecar(
        recipe,
        annotated,
        (sidecar, { native, wrapped }) =>
          isWatched(recipe, sidecar) &&
          sidecar.command === "own" &&
          sidecar.user === "adds a capability" &&
          !(native || wrapped || sidecar.options.signal || sidecar.options.quit),
      ),
  },
  {
    // The kubelet ends no pod that has such a container, except by failing it.
    name: "a sidecar that the kubelet cannot create keeps the pod",
    explains: ["never ends"],
    applies: (recipe, without, annotated) =>
      annotated.reasons.includes("SidecarStuck") &&
      annotated.attempts.length > 0 &&
      someSidecar(
        recipe,
        annotated,
        ({ name, behaviour, command }, { native, wrapped, waiting }) =>
          neverRuns(behaviour) &&
          // A stand-in needs no image of the sidecar's, but it has to run its command.
          (behaviour === "missing Secret" || (command === "own" && !wrapped)) &&
          !native &&
          waiting !== undefined &&
          without.sidecars[name]?.waiting !== undefined,
      ),
  },
];
