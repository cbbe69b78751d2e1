// `$NAME` and `${NAME:-default}`, as the Compose specification defines them.

export type Lookup = (name: string) => string | undefined;

/** `onUnset` hears of each variable that has no value and no default, and so stands for nothing. */
export function interpolate(text: string, lookup: Lookup, onUnset?: (name: string) => void): string {
  const value = (name: string): string => {
    const found = lookup(name);
    if (found === undefined) onUnset?.(name);
    return found ?? '';
  };
  let output = '';
  let at = 0;
  for (let dollar = text.indexOf('$'); dollar >= 0; dollar = text.indexOf('$', at)) {
    output += text.slice(at, dollar);
    const rest = text.slice(dollar + 1);
    const bare = /^[A-Za-z_]\w*/.exec(rest)?.[0];
    at = dollar + 1;
    if (bare) {
      output += value(bare);
      at += bare.length;
    } else if (rest.startsWith('{')) {
      const inside = rest.slice(1, closingBrace(rest));
      const [, name, colon, operator, operand = ''] = /^([A-Za-z_]\w*)(?:(:?)([-+?])(.*))?$/s.exec(inside) ?? [];
      if (!name) throw new Error(`invalid variable \${${inside}}: write $$ for a plain $`);
      const found = lookup(name);
      const isSet = found !== undefined && !(colon && found === '');
      const alternative = (): string => interpolate(operand, lookup, onUnset);
      if (operator === '?' && !isSet)
        throw new Error(`the variable ${name} needs a value${operand ? `: ${alternative()}` : ''}`);
      if (operator === '+') output += isSet ? alternative() : '';
      else output += operator === '-' && !isSet ? alternative() : value(name);
      at += inside.length + 2;
    } else {
      output += '$';
      if (rest.startsWith('$')) at++;
    }
  }
  return output + text.slice(at);
}

function closingBrace(text: string): number {
  let depth = 0;
  for (let i = 0; i < text.length; i++) {
    if (text[i] === '{') depth++;
    else if (text[i] === '}' && --depth === 0) return i;
  }
  throw new Error('a ${ is never closed: write $$ for a plain $');
}
