import type { Recipe } from "../../hack/jobgen/recipe.ts";

const container = { command: "given", user: "root", onTerm: "exits with 0", probes: {} };
const hooks = { postStart: "none", preStop: "none" };

/** The generator's plainest Job, a primary "p" and a sidecar "s", with the given traits. */
export const recipeWith = ({ primary = {}, sidecar = {}, ...rest }: any = {}): Recipe => ({
  index: 0,
  ending: "succeeds",
  policy: "Never",
  backoffLimit: 0,
  failures: 0,
  failureCode: 7,
  graceSeconds: 5,
  strategy: "auto",
  awaitsReady: false,
  init: "none",
  sharesProcesses: false,
  primaryFirst: true,
  lists: "primary",
  annotated: "template",
  primary: { name: "p", port: 9000, ...container, ...hooks, ...primary },
  sidecars: [
    {
      name: "s",
      port: 8001,
      ...container,
      ...hooks,
      behaviour: "steady",
      slowSeconds: 0,
      needed: true,
      arrivesNative: false,
      strategy: "auto",
      options: {},
      beforeInit: false,
      stopLast: false,
      ...sidecar,
    },
  ],
  ...rest,
});
