export interface LogMethod {
  (message: string): void;
  (fields: object, message: string): void;
}

/** The part of pino that we use. Pass an error as the field `err`. Never pass a spec, a secret or a token. */
export interface Logger {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
  child(fields: object): Logger;
}
