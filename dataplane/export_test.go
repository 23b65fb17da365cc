package dataplane

// DescribesSegments is false before Linux 6.2.
var DescribesSegments = describesSegments
