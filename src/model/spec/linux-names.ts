// The names that Linux has for signals, capabilities and resource limits.
const setOf = (words: string): ReadonlySet<string> => new Set(words.trim().split(/\s+/));

const SIGNALS = setOf(`
  ABRT ALRM BUS CHLD CLD CONT FPE HUP ILL INT IO IOT KILL PIPE POLL PROF PWR QUIT SEGV STKFLT STOP SYS TERM TRAP TSTP
  TTIN TTOU URG USR1 USR2 VTALRM WINCH XCPU XFSZ RTMIN RTMAX`);

const CAPABILITIES = setOf(`
  ALL AUDIT_CONTROL AUDIT_READ AUDIT_WRITE BLOCK_SUSPEND BPF CHECKPOINT_RESTORE CHOWN DAC_OVERRIDE DAC_READ_SEARCH
  FOWNER FSETID IPC_LOCK IPC_OWNER KILL LEASE LINUX_IMMUTABLE MAC_ADMIN MAC_OVERRIDE MKNOD NET_ADMIN NET_BIND_SERVICE
  NET_BROADCAST NET_RAW PERFMON SETFCAP SETGID SETPCAP SETUID SYSLOG SYS_ADMIN SYS_BOOT SYS_CHROOT SYS_MODULE SYS_NICE
  SYS_PACCT SYS_PTRACE SYS_RAWIO SYS_RESOURCE SYS_TIME SYS_TTY_CONFIG WAKE_ALARM`);

export const ULIMITS = setOf(`
  as core cpu data fsize locks memlock msgqueue nice nofile nproc rss rtprio rttime sigpending stack`);

export function isSignal(text: string): boolean {
  if (/^\d+$/.test(text)) return Number(text) >= 1 && Number(text) <= 64;
  const name = text.toUpperCase().replace(/^SIG/, '');
  return SIGNALS.has(name) || /^(?:RTMIN\+|RTMAX-)(?:[1-9]|1[0-5])$/.test(name);
}

export function isCapability(text: string): boolean {
  return CAPABILITIES.has(text.toUpperCase().replace(/^CAP_/, ''));
}
