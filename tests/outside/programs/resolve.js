// Lets the examples, which have no `node_modules`, import the packages that are installed for these tests.
export function resolve(specifier, context, next) {
  const fromExample = /\/examples\/sdks\/[^/]+$/.test(context.parentURL);
  return next(specifier, fromExample ? { ...context, parentURL: import.meta.url } : context);
}
