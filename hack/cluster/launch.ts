import type { Hierarchy } from "./cgroups.ts";

/** These addresses exist only in the cluster's own network namespace, which has no route out. */
export const network = {
  node: "192.0.2.1",
  services: "198.51.100.0/24",
  apiService: "198.51.100.1",
  pods: "203.0.113.0/24",
  apiPort: 6443,
};

/** In the cluster's own /run. It holds the component's id in the cluster's PID namespace. */
export const pidFile = (component: string): string => `/run/${component}.pid`;

/** What the launcher records about a cluster, and tells its first process. */
export interface Launch {
  binaries: { kubernetes: string; containerd: string };
  hierarchies: Hierarchy[];
  /** The `unshare` process. Its start time tells it from a later process with the same id. */
  process?: { pid: number; startTime: string };
}
