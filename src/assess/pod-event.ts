import { domain, type Reason } from "../names.ts";

/** An event to emit, worked out from present state. The same state always gives the same key. */
export interface PodEvent {
  reason: Reason;
  key: string;
  message: string;
  /** When it happened. A condition that still holds has no time. */
  at?: number;
  /** It is true of the Job as a whole, so the Job gets it once however many pods it has. */
  ofJob?: boolean;
  /** It is a Warning, although its reason is usually Normal. */
  isWarning?: boolean;
}

export function restartCure(sidecar: string): string {
  return `tandem had restarted ${sidecar} for a retry. If it cannot survive that, set ${domain}/on-retry: keep, or ${domain}/strategy: watch.`;
}
