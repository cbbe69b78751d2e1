version: v2
clean: true
plugins:
  - local: ["node", "node_modules/ts-proto/protoc-gen-ts_proto"]
    out: src/api/generated
    strategy: all
    opt:
      - unknownFields=true
      - env=node
      - importSuffix=.js
      - esModuleInterop=true
      - forceLong=number
      - useJsTypeOverride=true
      - useDate=false
      - useOptionals=messages
      - useExactTypes=false
      - unrecognizedEnum=false
      - outputJsonMethods=false
      - outputServices=generic-definitions
      - outputIndex=true
      - exportCommonSymbols=false
      - annotateFilesWithVersion=false
