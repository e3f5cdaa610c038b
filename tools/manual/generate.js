// Fills the parts of a page that stand between `<!-- generated: NAME ARGUMENT | ARGUMENT -->` and `<!-- end -->`.

/** @typedef {Record<string, (...args: string[]) => string>} Generators */

const PART = /^(<!-- generated: (\w+) ?(.*) -->)\n((?:(?!<!-- generated:)[^])*?^<!-- end -->$)?/gm;

/**
 * @param {string} source
 * @param {Generators} generators
 */
export function generate(source, generators) {
  return source.replace(PART, (_, start, name, args, old) => {
    if (!Object.hasOwn(generators, name)) throw new Error(`there is no generator named ${name}`);
    if (!old) throw new Error(`${start} has no <!-- end -->`);
    return `${start}\n\n${generators[name](...args.split(" | ")).trim()}\n\n<!-- end -->`;
  });
}
