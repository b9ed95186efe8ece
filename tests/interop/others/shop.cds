service Shop {
  entity Books { key ID : Integer; title : String; }
}
