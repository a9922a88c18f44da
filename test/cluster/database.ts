import { statusOf } from "../../hack/lib/pods.ts";
import { until } from "../../hack/lib/process.ts";
import * as make from "../../hack/lib/workloads.ts";
import { Scenario } from "./scenario.ts";
import { loadServerImages, serverImages } from "./server-images.ts";

/** PostgreSQL in a namespace of its own, for all the tests of a file. */
export class Database extends Scenario {
  address = "";

  override async open(): Promise<void> {
    await Promise.all([loadServerImages("postgres"), super.open()]);
    const readinessProbe = { tcpSocket: { port: 5432 }, periodSeconds: 1 };
    await this.create(make.pod({ containers: [{ name: "postgres", image: serverImages.postgres, readinessProbe }] }));
    const { status } = await this.podWhere("PostgreSQL", (pod) => statusOf(pod, "postgres")?.ready, "pod");
    this.address = status.podIP;
    await until("PostgreSQL to answer", () => this.query("select 1"));
  }

  async query(sql: string): Promise<string> {
    return (await this.kubectl(["exec", "pod", "--", "psql", "-h/tmp", "-Atc", sql])).trim();
  }
}
