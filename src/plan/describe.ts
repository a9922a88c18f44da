import { allSidecars, isEndedByAgent, type Plan } from "./format.ts";

export function describePrimaries({ primaries, sidecars }: Plan): string[] {
  const relayed = sidecars.some((s) => isEndedByAgent(s) && !s.forWatch);
  return primaries.map(({ name, wrapped, why }) => {
    if (wrapped || !relayed) return name;
    return `${name} (${why ? `not wrapped, as ${why}` : "no command to wrap"}, so the operator relays its outcome)`;
  });
}

export function describeSidecars(plan: Plan): string[] {
  return allSidecars(plan).map(({ name, strategy, why }) => `${name} by ${strategy} (${why})`);
}
