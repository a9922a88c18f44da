/**
 * Returns one shared copy of values that are equal as JSON. All pods of a Job or a CronJob have the same trimmed spec
 * and the same plan. Cached objects are never changed, so they can share these.
 */
export class Interner {
  /** The least recently used comes first. */
  readonly #byJson = new Map<string, unknown>();
  readonly #capacity: number;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  intern<T>(value: T): T {
    const json = JSON.stringify(value);
    const shared = (this.#byJson.get(json) as T | undefined) ?? value;
    this.#byJson.delete(json);
    this.#byJson.set(json, shared);
    for (const oldest of this.#byJson.keys()) {
      if (this.#byJson.size <= this.#capacity) break;
      this.#byJson.delete(oldest);
    }
    return shared;
  }
}
