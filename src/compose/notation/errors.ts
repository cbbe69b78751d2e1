/** Something that the user wrote cannot be used: a file, a flag or an argument. */
export class InputError extends Error {}

export const inputError = (message: string): InputError => new InputError(message);
