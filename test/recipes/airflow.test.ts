import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect } from "vitest";
import { images, kubeconfig } from "../../hack/cluster/provider.ts";
import { codesOf } from "../../hack/lib/pods.ts";
import { run as execute } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { hasEnded } from "../../src/observe/run.ts";
import { awaitsProxy, proxy } from "../cluster/parts.ts";
import { test } from "../cluster/scenario.ts";
import { scratchFolder } from "../support/folder.ts";
import { underTest } from "../support/sidecar-recipes.ts";
import { tandem } from "../support/tandem.ts";
import { pythonPackages } from "./programs.ts";
import { runs } from "./runs.ts";

const recipe = underTest("Airflow's XCom sidecar");
const xcom = recipe.injected?.name ?? "";
const sidecar = make.shell("proxy", proxy, { volumeMounts: [] });
let packages = "";
let advised = {};

beforeAll(async () => {
  packages = await pythonPackages("airflow", "about 2 minutes");
  // This recipe is a rule about the two lists, which explain applies.
  const pod = make.pod({ containers: [make.shell("base", "true"), sidecar, make.shell(xcom, make.idle)] });
  const { stdout } = await tandem(["explain", "-o", "json"], { input: JSON.stringify(pod) });
  advised = JSON.parse(stdout)[0].advice[0].annotations;
});

/** Airflow sees only the test cluster and a home of its own, and reports to nobody. */
async function runTask(home: string, settings: object) {
  const extra = { kube_config_path: kubeconfig, xcom_sidecar_container_image: images.busybox };
  const env = {
    PYTHONPATH: packages,
    HOME: home,
    AIRFLOW_HOME: home,
    KUBECONFIG: kubeconfig,
    AIRFLOW_CONN_KUBERNETES_DEFAULT: JSON.stringify({ conn_type: "kubernetes", extra }),
    AIRFLOW__USAGE_DATA_COLLECTION__ENABLED: "False",
    SCARF_ANALYTICS: "false",
    OTEL_SDK_DISABLED: "true",
  };
  const outcome = join(home, "outcome.json");
  const input = JSON.stringify(settings);
  await execute(["python3", join(import.meta.dirname, "airflow-task.py"), outcome], { env, input });
  return JSON.parse(readFileSync(outcome, "utf8"));
}

describe.concurrent("Airflow's KubernetesPodOperator", () => {
  test.for(runs)(
    "gets the XCom or the failure of a task with a proxy, under $strategy, after exit $code",
    async ({ strategy, code }, { s, onTestFinished }) => {
      const script = `${awaitsProxy}; echo '{"rows": 42}' > /airflow/xcom/return.json; exit ${code}`;
      const containers = [make.shell("base", script, { volumeMounts: [] }), sidecar];
      const outcome = await runTask(scratchFolder(onTestFinished), {
        name: "pod",
        random_name_suffix: false,
        namespace: s.namespace,
        pod_template_dict: make.pod({ containers }),
        annotations: { ...advised, ...make.annotations({ strategy }) },
        do_xcom_push: true,
        on_finish_action: "keep_pod",
      });
      expect(outcome).toEqual(code ? { error: expect.stringContaining("returned a failure") } : { xcom: { rows: 42 } });
      // Airflow returns once the containers have ended, which is before the kubelet gives the pod its last phase.
      const pod = await s.podWhere("the pod to end", hasEnded, "pod");
      expect([pod.status.phase, codesOf(pod)]).toMatchObject([
        code ? "Failed" : "Succeeded",
        { base: code, [xcom]: 0 },
      ]);
      expect(await s.warnings()).toEqual([]);
    },
  );
});
