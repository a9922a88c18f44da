import { ensureHelm } from "../../hack/cluster/toolchain.ts";
import { debianProgram } from "../../hack/lib/debian.ts";

/** Once, before the test files, which run side by side. */
export default async () => {
  await Promise.all([ensureHelm(4), ensureHelm(3), debianProgram("promtool", "prometheus")]);
};
