// Shell completion. The scripts only ask `swarmctl __complete WORD…`, so they never go out of date.
import { own } from '../api/objects.js';
import type { Command } from './command.js';
import { usageError } from './errors.js';

export const SCRIPTS: Readonly<Record<string, string>> = {
  bash: `_swarmctl() {
  local words
  read -ra words <<<"\${COMP_LINE:0:COMP_POINT}"
  [[ \${COMP_LINE:COMP_POINT-1:1} == ' ' ]] && words+=('')
  mapfile -t COMPREPLY < <(swarmctl __complete "\${words[@]:1}" 2>/dev/null)
}
complete -o default -F _swarmctl swarmctl
`,
  zsh: `#compdef swarmctl
_swarmctl() {
  local -a found
  found=(\${(f)"$(swarmctl __complete "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else _files; fi
}
if [[ $funcstack[1] == _swarmctl ]]; then _swarmctl "$@"; else compdef _swarmctl swarmctl; fi
`,
  fish: `function __swarmctl_complete
  set -l current (commandline -ct)
  set -l found (swarmctl __complete (commandline -opc)[2..] "$current" 2>/dev/null)
  if set -q found[1]
    printf '%s\\n' $found
  else
    __fish_complete_path "$current"
  end
end
complete -c swarmctl -f -a '(__swarmctl_complete)'
`,
};

export const command: Command = {
  name: 'completion',
  args: '<shell>',
  summary: 'Print a completion script for bash, zsh or fish',
  examples: ['source <(swarmctl completion bash)', 'completion fish > ~/.config/fish/completions/swarmctl.fish'],
  async run(context, [shell = '']) {
    const script = own(SCRIPTS, shell);
    if (!script) throw usageError(`unknown shell "${shell}": expected ${Object.keys(SCRIPTS).join(', ')}`);
    context.io.stdout.write(script);
  },
};
