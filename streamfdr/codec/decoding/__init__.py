"""Records to events, in every format. `decoder` is the way in.

`fast` decodes regular records in bulk, and declines all others. `general` reads those one at a
time, and is the only one to say why a record is unusable. They agree on any record that both take.

A *document* is a record as a dict. `general` reads only documents. An Avro or Protobuf record
becomes one before either path sees it, and a JSON record only if `fast` declines its bytes.
"""
