import { createHash } from "node:crypto";

/** Each choice depends on the seed and on its own name only, so a new choice in the generator leaves the others as they were. */
export class Dice {
  readonly #path: string;

  constructor(...path: (string | number)[]) {
    this.#path = path.join("/");
  }

  under(name: string | number): Dice {
    return new Dice(this.#path, name);
  }

  chance(name: string, share: number): boolean {
    return this.#roll(name) < share;
  }

  oneOf<const T>(name: string, values: readonly T[]): T {
    return values[Math.floor(this.#roll(name) * values.length)] as T;
  }

  /** Picks a key in proportion to its weight. A weight of 0 rules it out. */
  weighted<K extends string>(name: string, weights: Record<K, number>): K {
    const entries = Object.entries(weights) as [K, number][];
    return this.oneOf(
      name,
      entries.flatMap(([key, weight]) => Array<K>(weight).fill(key)),
    );
  }

  #roll(name: string): number {
    return createHash("sha256").update(`${this.#path}/${name}`).digest().readUInt32BE() / 2 ** 32;
  }
}
